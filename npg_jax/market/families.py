"""Exponential demand with multiplicative lognormal noise (Appendix C.6).

Normal noise, added to any mean demand (2.12).

Linear demand with additive normal noise, (2.11) and (2.12).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve, Rule
from npg_jax.market.equilibrium import quick_wholesale_price
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, Real, namespace


class AdditiveNoise(ABC):
    """d = Γ(p) + σ·ε. The methods are documented on `DemandModel`."""

    features_only_scale = False

    @abstractmethod
    def mean(self, curve: Curve, price: Real) -> Real: ...

    def at_noise(self, curve: Curve, price: Real, noise: Real) -> Real:
        return self.mean(curve, price) + curve.sigma * noise

    def reading(self, demand: Real) -> Real:
        return demand

    def reading_bias(self, sigma: Real) -> Real:
        return 0.0

    def centred_reading(self, curve: Curve, price: Real, noise: Real) -> Real:
        return self.at_noise(curve, price, noise)

    def shifted(self, curve: Curve, shift: Real) -> Curve:
        level = namespace(curve.theta0, shift).maximum(curve.theta0 + shift, 0.0)
        return curve._replace(theta0=level, choke_price=level / curve.theta1)

    def headroom(self, choke_price: Real, cost: Real) -> Real:
        return choke_price - cost

    def expected_sales(self, curve: Curve, price: Real, order: Real) -> Real:
        # σ·[L(−μ/σ) − L((b − μ)/σ)], rewritten with L(−z) = z + L(z) so that it holds at σ = 0.
        xp = namespace(*curve[:4], price, order)
        mean, per_sigma = self.mean(curve, price), 1 / xp.maximum(curve.sigma, TINY)
        tails = normal.loss(mean * per_sigma) - normal.loss(xp.abs(order - mean) * per_sigma)
        return xp.minimum(mean, order) + curve.sigma * tails

    def price_limit(self, curve: Curve, wholesale_price: Real) -> Real:
        # Above the choke price noise alone still sells, which would reward any price at all.
        return curve.choke_price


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
