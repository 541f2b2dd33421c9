"""Linear demand with additive normal noise, (2.11) and (2.12)."""

from dataclasses import dataclass

from npg_jax.market import newsvendor
from npg_jax.market.additive import AdditiveNoise
from npg_jax.market.demand import Curve, Rule
from npg_jax.market.equilibrium import quick_wholesale_price
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, Real, namespace

_HALFWAY = 5.0  # The θ0/σ whose shape is one half.


@dataclass(frozen=True)
class Linear(AdditiveNoise):
    """d = max(0, θ0 − θ1·p) + σ·ε. The methods are documented on `Family`."""

    name: str = "linear"
    choke_share: float = 1.0
    newton_steps: int = 2
    highest_sigma: float = 1e15

    def fault(self, theta0: float, sigma: float) -> tuple[str, str] | None:
        if theta0 < 1e-6:
            return "theta0", f"is demand at price zero, and must be at least 1e-06, not {theta0:g}."
        return None

    def curve(self, theta0: Real, theta1: Real, sigma: Real) -> Curve:
        return Curve(theta0, theta1, sigma, theta0 / theta1)

    def mean(self, curve: Curve, price: Real) -> Real:
        line = curve.theta0 - curve.theta1 * price
        return namespace(line).maximum(line, 0.0)

    def riskless_price(self, curve: Curve, wholesale_price: Real) -> Real:
        return (curve.choke_price + wholesale_price) / 2

    def exact_price(self, curve: Curve, wholesale_price: Real, steps: int) -> Real:
        # Profit is log-concave in p where the order is positive, so its derivative has one root.
        # Elsewhere profit is flat at zero, and the way to a sale is up the slope of p·P(d > 0).
        def slope(price: Real, ratio: Real) -> Real:
            xp = namespace(*curve[:4], price, ratio)
            order = self.at_noise(curve, price, -normal.quantile(ratio))
            headroom = xp.minimum(self.mean(curve, price) / xp.maximum(curve.sigma, TINY), 30.0)
            sells, lost = normal.cdf(headroom), curve.theta1 * (price - curve.costs.salvage)
            trading = self.expected_sales(curve, price, order) - lost * (sells - ratio)
            idle = curve.sigma * sells - lost * normal.density(headroom)
            return xp.where(order > 0, trading, idle)

        return newsvendor.bisected_price(self, slope, curve, wholesale_price, steps)

    def wholesale_price(self, curve: Curve, rule: Rule) -> Real:
        return quick_wholesale_price(self, rule, curve)

    def highest_choke_price(self, price_max: Real, cost: Real) -> Real:
        return price_max

    def refined_price(self, curve: Curve, wholesale_price: Real) -> Real:
        # Her profit is (a − c)·B(a), with B = θ1·(H − a)/2 + σ·z. It is concave.
        z, rise, bend = newsvendor.safety_factor(self, curve, wholesale_price, pass_through=0.5)
        margin = wholesale_price - curve.costs.cost
        order = curve.theta1 * (curve.choke_price - wholesale_price) / 2 + curve.sigma * z
        slope = curve.sigma * rise - curve.theta1 / 2
        falls = namespace(slope).minimum(2 * slope + margin * curve.sigma * bend, slope - TINY)
        return wholesale_price - (order + margin * slope) / falls

    def shape(self, curve: Curve) -> Real:
        return curve.theta0 / (curve.theta0 + _HALFWAY * curve.sigma + TINY)

    def standard(self, shape: Real) -> Curve:
        return Curve(shape, shape, (1 - shape) / _HALFWAY, 1.0)


LINEAR = Linear()
