"""Exponential demand with multiplicative lognormal noise (Appendix C.6)."""

from dataclasses import dataclass

from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve, Rule
from npg_jax.market.equilibrium import quick_wholesale_price
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, Real, namespace

_HIGHEST_SIGMA = 1.5
_HIGHEST_LOG = 45.0  # A wild early estimate must not overflow float32.


@dataclass(frozen=True)
class Exponential:
    """d = exp(θ0 − θ1·p + σ·ε − σ²/2). The methods are documented on `Family`.

    Demand never reaches zero. The part of the choke price is played by the riskless markup 1/θ1.
    """

    name: str = "exponential"
    choke_share: float = 0.25  # Equilibrium retail prices are two to three times 1/θ1.
    newton_steps: int = 3
    highest_sigma: float = _HIGHEST_SIGMA
    features_only_scale: bool = True

    def fault(self, theta0: float, sigma: float) -> tuple[str, str] | None:
        if not -10 <= theta0 <= 25:
            return "theta0", f"is a logarithm here, and must be from -10 to 25, not {theta0:g}."
        if sigma > _HIGHEST_SIGMA:
            return "sigma", f"is the noise of log demand here, at most 1.5, not {sigma:g}."
        return None

    def curve(self, theta0: Real, theta1: Real, sigma: Real) -> Curve:
        return Curve(theta0, theta1, sigma, 1 / theta1)

    def mean(self, curve: Curve, price: Real) -> Real:
        line = curve.theta0 - curve.theta1 * price
        xp = namespace(line)
        return xp.exp(xp.minimum(line, _HIGHEST_LOG))

    def at_noise(self, curve: Curve, price: Real, noise: Real) -> Real:
        shock = curve.sigma * (noise - curve.sigma / 2)
        return self.mean(curve, price) * namespace(shock).exp(shock)

    def reading(self, demand: Real) -> Real:
        xp = namespace(demand)
        return xp.log(xp.maximum(demand, 1e-35))

    def reading_bias(self, sigma: Real) -> Real:
        return -sigma * sigma / 2

    def shifted(self, curve: Curve, shift: Real) -> Curve:
        return curve._replace(theta0=curve.theta0 + shift)

    def headroom(self, choke_price: Real, cost: Real) -> Real:
        return choke_price

    def centred_reading(self, curve: Curve, price: Real, noise: Real) -> Real:
        return curve.theta0 - curve.theta1 * price + curve.sigma * noise

    def expected_sales(self, curve: Curve, price: Real, order: Real) -> Real:
        xp = namespace(*curve[:4], price, order)
        excess = xp.log(xp.maximum(order, TINY)) - (curve.theta0 - curve.theta1 * price)
        z = xp.clip(excess / xp.maximum(curve.sigma, TINY) + curve.sigma / 2, -30.0, 30.0)
        return self.mean(curve, price) * normal.cdf(z - curve.sigma) + order * normal.cdf(-z)

    def riskless_price(self, curve: Curve, wholesale_price: Real) -> Real:
        return wholesale_price + curve.choke_price

    def price_limit(self, curve: Curve, wholesale_price: Real) -> Real:
        # Not a constraint: the best markup is always inside it.
        return wholesale_price + curve.choke_price * (1.5 + 2 * curve.sigma)

    def exact_price(self, curve: Curve, wholesale_price: Real, steps: int) -> Real:
        def slope(price: Real, ratio: Real) -> Real:
            # By the envelope theorem it is sales − θ1·profit, here per unit of mean demand.
            z = -normal.quantile(ratio)
            order = namespace(z, curve.sigma).exp(curve.sigma * (z - curve.sigma / 2))
            margin = normal.cdf(z - curve.sigma)
            return margin + ratio * order - curve.theta1 * (price - curve.costs.salvage) * margin

        return newsvendor.bisected_price(self, slope, curve, wholesale_price, steps)

    def wholesale_price(self, curve: Curve, rule: Rule) -> Real:
        return quick_wholesale_price(self, rule, curve)

    def highest_choke_price(self, price_max: Real, cost: Real) -> Real:
        return self.choke_share * (price_max - cost)

    def refined_price(self, curve: Curve, wholesale_price: Real) -> Real:
        # The logarithm of her profit is ln(a − c) − θ1·a + σ·z, and a constant.
        _, rise, bend = newsvendor.safety_factor(self, curve, wholesale_price, pass_through=1.0)
        margin, slope = wholesale_price - curve.costs.cost, curve.sigma * rise - curve.theta1
        falls = namespace(slope).minimum(slope + margin * curve.sigma * bend, slope / 8)
        return wholesale_price - (1 + margin * slope) / falls

    def shape(self, curve: Curve) -> Real:
        return curve.sigma / _HIGHEST_SIGMA

    def standard(self, shape: Real) -> Curve:
        return Curve(0.0, 1.0, shape * _HIGHEST_SIGMA, 1.0)


EXPONENTIAL = Exponential()
