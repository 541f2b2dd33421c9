"""What the newsvendor and the equilibria need to know of demand."""

from collections.abc import Hashable
from typing import Literal, NamedTuple, Protocol, TypeAlias

from npg_jax.numerics.arrays import Real

Rule: TypeAlias = Literal["riskless", "exact"]
"""How the retailer sets his price: as if demand were certain (3.4), or optimally (2.17)."""
RULES: tuple[Rule, ...] = ("riskless", "exact")


class Curve(NamedTuple):
    """The parameters of a demand curve, true or believed."""

    theta0: Real
    theta1: Real
    sigma: Real
    choke_price: Real
    """The price at which demand ends: θ0/θ1 for a line.

    It is stored, not derived, because a capped belief can have θ0 = θ1 = 0 and a finite one.
    """


class DemandModel(Protocol):
    """How demand depends on the price, and what each firm would charge if it knew that."""

    def mean(self, curve: Curve, price: Real) -> Real:
        """Expected demand Γ(p)."""

    def at_noise(self, curve: Curve, price: Real, noise: Real) -> Real:
        """Demand when the standard normal noise takes this value."""

    def reading(self, curve: Curve, price: Real, noise: Real) -> Real:
        """That demand, on the scale on which its noise is normal with mean zero."""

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
        """The highest choke price allowed, true or believed, as a share of `price_max`."""

    def fault(self, theta0: float, sigma: float) -> tuple[str, str] | None:
        """The parameter that this model cannot take, and why."""

    def curve(self, theta0: Real, theta1: Real, sigma: Real) -> Curve:
        """The curve with these parameters."""

    def shape(self, curve: Curve) -> Real:
        """The one number in [0, 1] that is left of a curve once prices and orders are rescaled."""

    def standard(self, shape: Real) -> Curve:
        """A curve of that shape whose choke price is 1."""
