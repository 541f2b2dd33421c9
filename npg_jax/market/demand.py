"""A demand curve's parameters, and what the rest of the package asks of a model of demand.

`families.py` has the linear and the exponential model, and `curves.py` the model for any other
curve.
"""

from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple, Protocol, TypeAlias

from npg_jax.market.noise import Noise
from npg_jax.market.terms import NO_PAYMENTS, Terms
from npg_jax.numerics.arrays import Real

Rule: TypeAlias = Literal["riskless", "exact"]
"""How the retailer sets his price: as if demand were certain (3.4), or optimally (2.17)."""
RULES: tuple[Rule, ...] = ("riskless", "exact")


class Curve(NamedTuple):
    """A demand curve, true or believed, and the terms on which its demand is served.

    Under linear demand, mean demand at the price p is max(0, theta0 − theta1·p).
    """

    theta0: Real
    """Mean demand at price zero, or its logarithm under exponential demand."""
    theta1: Real
    """How much mean demand, or its logarithm, falls when the price rises by 1."""
    sigma: Real
    """The standard deviation of the noise. If that depends on the mean, a belief has its value at
    the believed mean, and the true curve has the scenario's `sigma`."""
    choke_price: Real
    """The price H at which demand ends: θ0/θ1 for a line, and 1/θ1 under exponential demand.

    It is stored, because a belief that has been capped can have θ0 = θ1 = 0 and a finite H.
    """
    terms: Terms = NO_PAYMENTS
    """The costs, the contract and any fixed price."""

    def map(self, function: Callable[[Real], Real]) -> "Curve":
        """Return the curve with the function applied to each of its numbers."""
        terms = Terms({key: function(amount) for key, amount in self.terms.payments.items()})
        theta0, theta1, sigma, choke_price = map(function, self[:4])
        return Curve(theta0, theta1, sigma, choke_price, terms)


class Derivatives(NamedTuple):
    """The value of a function at one point, and its first and second derivatives there."""

    value: Real
    first: Real
    second: Real


class DemandModel(Protocol):
    """How demand depends on the price, and what each firm would charge if it knew the curve."""

    @property
    def features_only_scale(self) -> bool:
        """Whether features multiply demand, and so leave every best price as it is."""

    @property
    def noise(self) -> Noise:
        """How the reading of demand scatters around its mean."""

    def with_noise(self, noise: Noise) -> "DemandModel":
        """Return the model that has the same mean demand, and this noise."""

    def mean(self, curve: Curve, price: Real) -> Real:
        """Return expected demand, Γ(p)."""

    def at_noise(self, curve: Curve, price: Real, noise: Real) -> Real:
        """Return the demand of rank Φ(z), when the round's standard normal draw is z."""

    def reading(self, demand: Real) -> Real:
        """Return the reading of a demand: the demand itself or its logarithm.

        The mean of a reading is a line, so readings are what the players regress on the price.
        """

    def reading_bias(self, sigma: Real) -> Real:
        """Return the mean of the noise in a reading."""

    def centred_reading(self, curve: Curve, price: Real, noise: Real, demand: Real) -> Real:
        """Return the reading of this demand at this noise, less its bias, with no underflow."""

    def shifted(self, curve: Curve, shift: Real) -> Curve:
        """Return the curve after features have added `shift` to θ0."""

    def price_span(self, choke_price: Real, cost: Real) -> Real:
        """Return the width of the range of prices, above the cost, in which the game is played."""

    def expected_sales(self, curve: Curve, price: Real, order: Real) -> Real:
        """Return the mean of demand clipped to [0, order]."""

    def expected_demand(self, curve: Curve, price: Real) -> Real:
        """Return the mean of demand, when a negative draw counts as zero."""

    def price_limit(self, curve: Curve, wholesale_price: Real) -> Real:
        """Return the highest price that the retailer considers."""

    def riskless_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Return the retail price that maximises Γ(p)·(φ·p − a), as in (3.4)."""

    def exact_price(self, curve: Curve, wholesale_price: Real, steps: int) -> Real:
        """Return the retail price of most expected profit. NumPy takes `steps` bisections to it."""

    def wholesale_price(self, curve: Curve, rule: Rule) -> Real:
        """Return the supplier's best price a* against this retailer, fast enough for the round."""


class Family(DemandModel, Hashable, Protocol):
    """A model that θ and σ describe in full, so that the players can learn it."""

    @property
    def name(self) -> str:
        """The family's name in a config."""

    @property
    def highest_sigma(self) -> float:
        """The largest σ, true or estimated, that the family's formulas take."""

    @property
    def newton_steps(self) -> int:
        """How many calls of `refined_price` place a* within 3e-5 of the choke price."""

    def fault(self, theta0: float, sigma: float) -> tuple[str, str] | None:
        """Return the name of a parameter that this family cannot take and why, or else None."""

    def curve(self, theta0: Real, theta1: Real, sigma: Real) -> Curve:
        """Return the curve that has these parameters."""

    def highest_choke_price(self, price_max: Real, cost: Real) -> Real:
        """Return the highest choke price, true or believed, that suits this range of prices."""

    def refined_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Take one step of Newton's method toward a* against the riskless retailer."""

    def order_and_leftovers(
        self, curve: Curve, price: Derivatives, stockout_chance: Derivatives, z: Derivatives
    ) -> tuple[Derivatives, Derivatives]:
        """Return the order at the normal quantile z, and the mean of what is left of it.

        The order may be negative. The retail price must have no second derivative.
        """

    def shape(self, curve: Curve) -> Real:
        """Return the one number in [0, 1] that is left of a curve once its units are removed."""

    def standard(self, shape: Real) -> Curve:
        """Return a curve of this shape whose choke price is 1."""
