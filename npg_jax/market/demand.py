"""What the newsvendor and the equilibria need to know of demand."""

from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple, Protocol, TypeAlias

from npg_jax.market.terms import FREE, Costs
from npg_jax.numerics.arrays import Real

Rule: TypeAlias = Literal["riskless", "exact"]
"""How the retailer sets his price: as if demand were certain (3.4), or optimally (2.17)."""
RULES: tuple[Rule, ...] = ("riskless", "exact")


class Curve(NamedTuple):
    """The parameters of a demand curve, true or believed, and the costs of serving it."""

    theta0: Real
    theta1: Real
    sigma: Real
    choke_price: Real
    """The price at which demand ends: θ0/θ1 for a line.

    It is stored, not derived, because a capped belief can have θ0 = θ1 = 0 and a finite one.
    """
    costs: Costs = FREE

    def map(self, function: Callable[[Real], Real]) -> "Curve":
        costs = type(self.costs)(*map(function, self.costs))
        theta0, theta1, sigma, choke_price = map(function, self[:4])
        return Curve(theta0, theta1, sigma, choke_price, costs)


class DemandModel(Protocol):
    """How demand depends on the price, and what each firm would charge if it knew that."""

    @property
    def features_only_scale(self) -> bool:
        """Whether they multiply demand, and so leave every best price as it is."""

    def mean(self, curve: Curve, price: Real) -> Real:
        """Expected demand Γ(p)."""

    def at_noise(self, curve: Curve, price: Real, noise: Real) -> Real:
        """Demand when the standard normal noise takes this value."""

    def reading(self, demand: Real) -> Real:
        """Demand on the scale on which its noise is normal."""

    def reading_bias(self, sigma: Real) -> Real:
        """The mean of that noise."""

    def centred_reading(self, curve: Curve, price: Real, noise: Real) -> Real:
        """The reading of `at_noise` less its bias, with no demand in between to underflow."""

    def shifted(self, curve: Curve, shift: Real) -> Curve:
        """The curve once features have added `shift` to θ0."""

    def headroom(self, choke_price: Real, cost: Real) -> Real:
        """The range of margins over the cost in which the game is played."""

    def expected_sales(self, curve: Curve, price: Real, order: Real) -> Real:
        """E[min(max(d, 0), b)]."""

    def price_limit(self, curve: Curve, wholesale_price: Real) -> Real:
        """The highest price that the retailer considers."""

    def riskless_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """The retail price that maximises Γ(p)·(p − a)."""

    def exact_price(self, curve: Curve, wholesale_price: Real, steps: int) -> Real:
        """The retail price that maximises expected profit. A bisection may take `steps` steps."""

    def wholesale_price(self, curve: Curve, rule: Rule) -> Real:
        """The supplier's best price a* against this retailer, fast enough for use in the round."""


class Family(DemandModel, Hashable, Protocol):
    """A model that θ and σ describe in full, so that players can learn it."""

    @property
    def name(self) -> str:
        """Its name in a config."""

    @property
    def choke_share(self) -> float:
        """The most headroom allowed, true or believed, as a share of that up to `price_max`."""

    @property
    def highest_sigma(self) -> float: ...

    @property
    def newton_steps(self) -> int:
        """How often `refined_price` is needed, to place a* within 3e-5 of the choke price."""

    def fault(self, theta0: float, sigma: float) -> tuple[str, str] | None:
        """The parameter that this model cannot take, and why."""

    def curve(self, theta0: Real, theta1: Real, sigma: Real) -> Curve:
        """The curve with these parameters."""

    def highest_choke_price(self, price_max: Real, cost: Real) -> Real: ...

    def refined_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """One step of Newton's method toward a* against the riskless follower."""

    def shape(self, curve: Curve) -> Real:
        """The one number in [0, 1] that is left of a curve once prices and orders are rescaled."""

    def standard(self, shape: Real) -> Curve:
        """A curve of that shape whose choke price is 1."""
