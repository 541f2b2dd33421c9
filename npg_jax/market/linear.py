"""Linear demand with additive normal noise, (2.11) and (2.12)."""

from dataclasses import dataclass

from npg_jax.market.demand import Curve
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, Array, namespace, once

_HALFWAY = 5.0  # The θ0/σ whose shape is one half.


@dataclass(frozen=True)
class Linear:
    """d = max(0, θ0 − θ1·p) + σ·ε. The methods are documented on `Demand`."""

    name: str = "linear"
    choke_share: float = 1.0

    def fault(self, theta0: float, sigma: float) -> tuple[str, str] | None:
        if theta0 < 1e-6:
            return "theta0", f"is demand at price zero, and must be at least 1e-06, not {theta0:g}."
        return None

    def curve(self, theta0: Array, theta1: Array, sigma: Array) -> Curve:
        return Curve(theta0, theta1, sigma, theta0 / theta1)

    def mean(self, curve: Curve, price: Array) -> Array:
        line = curve.theta0 - curve.theta1 * price
        return namespace(line).maximum(line, 0.0)

    def at_noise(self, curve: Curve, price: Array, noise: Array) -> Array:
        return self.mean(curve, price) + curve.sigma * noise

    def signal(self, curve: Curve, price: Array, noise: Array) -> Array:
        return self.at_noise(curve, price, noise)

    def expected_sales(self, curve: Curve, price: Array, order: Array) -> Array:
        # σ·[L(−μ/σ) − L((b − μ)/σ)], rewritten with L(−z) = z + L(z) so that it holds at σ = 0.
        xp = namespace(*curve, price, order)
        mean, per_sigma = self.mean(curve, price), 1 / xp.maximum(curve.sigma, TINY)
        tails = normal.loss(mean * per_sigma) - normal.loss(abs(order - mean) * per_sigma)
        return xp.minimum(mean, order) + curve.sigma * tails

    def riskless_price(self, curve: Curve, wholesale_price: Array) -> Array:
        return (curve.choke_price + wholesale_price) / 2

    def price_limit(self, curve: Curve, wholesale_price: Array) -> Array:
        # Above the choke price noise alone still sells, which would reward any price at all.
        return curve.choke_price

    def price_slope(self, curve: Curve, price: Array, ratio: Array) -> Array:
        # Profit is log-concave in p where the order is positive, so its derivative has one root.
        # Elsewhere profit is flat at zero, and the way to a sale is up the slope of p·P(d > 0).
        xp = namespace(*curve, price, ratio)
        order = self.at_noise(curve, price, -normal.quantile(ratio))
        headroom = xp.minimum(self.mean(curve, price) / xp.maximum(curve.sigma, TINY), 30.0)
        sells, lost = normal.cdf(headroom), curve.theta1 * price
        trading = self.expected_sales(curve, price, order) - lost * (sells - ratio)
        idle = curve.sigma * sells - lost * normal.density(headroom)
        return xp.where(order > 0, trading, idle)

    def shape(self, curve: Curve) -> Array:
        return curve.theta0 / (curve.theta0 + _HALFWAY * curve.sigma + TINY)

    def standard(self, shape: Array) -> Curve:
        return Curve(shape, shape, (1 - shape) / _HALFWAY, 1.0)

    def fallen_share(self, sigma: Array) -> Array:
        return 0.5

    def highest_choke(self, theta0: Array, theta1: Array, radius: Array) -> Array:
        # The larger root of (B.29): the steeper of the two rays that touch the ball.
        xp = namespace(theta0, theta1, radius)
        room = (theta1 - radius) * (theta1 + radius)
        reach = xp.sqrt(xp.maximum(theta0 * theta0 + room, 0.0))
        root = (theta0 * theta1 + radius * reach) / xp.maximum(room, TINY)
        return xp.where((theta0 > 0) & (theta1 > radius), root, xp.inf)

    def nearest(self, theta0: Array, theta1: Array, sigma: Array, choke_price: Array) -> Curve:
        along = (choke_price * theta0 + theta1) / (choke_price * choke_price + 1)
        slope = namespace(along).maximum(along, 0.0)
        # Stored, or XLA would round it one way in a sweep and another in a trace, which prints it.
        return Curve(once(choke_price * slope), slope, sigma, choke_price)

    def is_informative(
        self, theta0: Array, theta1: Array, believed: Curve, wholesale_price: Array, price: Array
    ) -> Array:
        return (wholesale_price < believed.choke_price) & (theta0 - theta1 * price > 0)


LINEAR = Linear()
