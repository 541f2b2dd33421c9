"""Normal noise, added to any mean demand (2.12)."""

from abc import ABC, abstractmethod

from npg_jax.market.demand import Curve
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
