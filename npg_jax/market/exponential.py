"""Exponential demand with multiplicative lognormal noise (Appendix C.6)."""

from dataclasses import dataclass

from npg_jax.market.demand import Curve
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, Array, namespace

_HIGHEST_SIGMA = 1.5
_HIGHEST_LOG = 45.0  # A wild early estimate must not overflow float32.


@dataclass(frozen=True)
class Exponential:
    """d = exp(θ0 − θ1·p + σ·ε − σ²/2). The methods are documented on `Demand`.

    Demand never reaches zero. The part of the choke price is played by the riskless markup 1/θ1.
    """

    name: str = "exponential"
    choke_share: float = 0.25  # Equilibrium retail prices are two to three times 1/θ1.

    def fault(self, theta0: float, sigma: float) -> tuple[str, str] | None:
        if not -10 <= theta0 <= 25:
            return "theta0", f"is a logarithm here, and must be from -10 to 25, not {theta0:g}."
        if sigma > _HIGHEST_SIGMA:
            return "sigma", f"is the noise of log demand here, at most 1.5, not {sigma:g}."
        return None

    def curve(self, theta0: Array, theta1: Array, sigma: Array) -> Curve:
        return Curve(theta0, theta1, sigma, 1 / theta1)

    def mean(self, curve: Curve, price: Array) -> Array:
        line = curve.theta0 - curve.theta1 * price
        xp = namespace(line)
        return xp.exp(xp.minimum(line, _HIGHEST_LOG))

    def at_noise(self, curve: Curve, price: Array, noise: Array) -> Array:
        shock = curve.sigma * (noise - curve.sigma / 2)
        return self.mean(curve, price) * namespace(shock).exp(shock)

    def signal(self, curve: Curve, price: Array, noise: Array) -> Array:
        # ln d + σ²/2, without the round trip through a demand that may underflow.
        return curve.theta0 - curve.theta1 * price + curve.sigma * noise

    def expected_sales(self, curve: Curve, price: Array, order: Array) -> Array:
        xp = namespace(*curve, price, order)
        excess = xp.log(xp.maximum(order, TINY)) - (curve.theta0 - curve.theta1 * price)
        z = xp.clip(excess / xp.maximum(curve.sigma, TINY) + curve.sigma / 2, -30.0, 30.0)
        return self.mean(curve, price) * normal.cdf(z - curve.sigma) + order * normal.cdf(-z)

    def riskless_price(self, curve: Curve, wholesale_price: Array) -> Array:
        return wholesale_price + curve.choke_price

    def price_limit(self, curve: Curve, wholesale_price: Array) -> Array:
        # Not a constraint: the best markup is always inside it.
        return wholesale_price + curve.choke_price * (1.5 + 2 * curve.sigma)

    def price_slope(self, curve: Curve, price: Array, ratio: Array) -> Array:
        # By the envelope theorem it is sales − θ1·profit, here per unit of mean demand.
        z = -normal.quantile(ratio)
        order = namespace(z, curve.sigma).exp(curve.sigma * (z - curve.sigma / 2))
        margin = normal.cdf(z - curve.sigma)
        return margin + ratio * order - curve.theta1 * price * margin

    def shape(self, curve: Curve) -> Array:
        return curve.sigma / _HIGHEST_SIGMA

    def standard(self, shape: Array) -> Curve:
        return Curve(0.0, 1.0, shape * _HIGHEST_SIGMA, 1.0)

    def fallen_share(self, sigma: Array) -> Array:
        # Lognormal noise alone often halves demand, and there is no choke price to overshoot.
        return 0.5 * namespace(sigma).exp(-2 * sigma)

    def highest_choke(self, theta0: Array, theta1: Array, radius: Array) -> Array:
        # Optimism about price is the smallest θ1. Appendix C.6 has θ0, which moves no price.
        return 1 / namespace(theta1, radius).maximum(theta1 - radius, TINY)

    def nearest(self, theta0: Array, theta1: Array, sigma: Array, choke_price: Array) -> Curve:
        slope = 1 / namespace(choke_price).maximum(choke_price, TINY)
        return Curve(theta0, slope, sigma, choke_price)

    def is_informative(
        self, theta0: Array, theta1: Array, believed: Curve, wholesale_price: Array, price: Array
    ) -> Array:
        return True


EXPONENTIAL = Exponential()
