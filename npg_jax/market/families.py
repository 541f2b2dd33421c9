"""The two families of demand that the players can learn: linear and exponential.

Each implements `demand.Family`, whose docstrings say what every method returns. The docstrings here
give the formulas. A line's best prices have quick methods under the paper's noise, and `NoisyLine`
searches for them under any other.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from npg_jax.market import newsvendor
from npg_jax.market.counts import Counts, as_continuous
from npg_jax.market.demand import Curve, DemandModel, Derivatives, Family, Rule
from npg_jax.market.equilibrium import quick_wholesale_price, surveyed_wholesale_price
from npg_jax.market.noise import NORMAL, Noise
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, Real, namespace, traced_once
from npg_jax.numerics.search import highest_peak, surveyed_peak

_HALFWAY = 5.0  # The θ0/σ of a line whose shape is one half.
_SURVEYED_PRICES = 5  # The retail prices that an exact retailer first tries under other noise.
_HIGHEST_LOG = 45.0  # A wild early estimate of log demand must not overflow float32.


class MeanAndNoise(ABC):
    """Demand that is any mean Γ(p), scattered by a `Noise`. The paper's is d = Γ(p) + σ·ε."""

    features_only_scale = False
    noise: Noise = NORMAL

    @abstractmethod
    def mean(self, curve: Curve, price: Real) -> Real:
        """Return expected demand, Γ(p)."""

    def at_noise(self, curve: Curve, price: Real, noise: Real) -> Real:
        """Return the noise's quantile, which is Γ(p) + σ·z in the paper."""
        return self.noise.quantile(self.mean(curve, price), curve.sigma, noise)

    def centred_reading(self, curve: Curve, price: Real, noise: Real, demand: Real) -> Real:
        """Return the demand itself."""
        return demand

    def reading(self, demand: Real) -> Real:
        """Return the demand itself."""
        return demand

    def reading_bias(self, sigma: Real) -> Real:
        """Return 0, the mean of the noise."""
        return 0.0

    def shifted(self, curve: Curve, shift: Real) -> Curve:
        """Add the shift to θ0, which stops at zero, and move the choke price with it."""
        level = namespace(curve.theta0, shift).maximum(curve.theta0 + shift, 0.0)
        return curve._replace(theta0=level, choke_price=level / curve.theta1)

    def price_span(self, choke_price: Real, cost: Real) -> Real:
        """Return H − c."""
        return choke_price - cost

    def expected_sales(self, curve: Curve, price: Real, order: Real) -> Real:
        """Return the noise's expected sales, at the mean Γ(p)."""
        return self.noise.expected_sales(self.mean(curve, price), curve.sigma, order)

    def expected_demand(self, curve: Curve, price: Real) -> Real:
        """Return the noise's expected demand, at the mean Γ(p)."""
        return self.noise.expected_demand(self.mean(curve, price), curve.sigma)

    def price_limit(self, curve: Curve, wholesale_price: Real) -> Real:
        """Return the choke price. Above it noise alone sells, which would reward any price."""
        return curve.choke_price


@dataclass(frozen=True)
class Linear(MeanAndNoise):
    """The paper's demand: d = max(0, θ0 − θ1·p) + σ·ε, as in (2.11) and (2.12)."""

    name: str = "linear"
    newton_steps: int = 2
    highest_sigma: float = 1e15

    def with_noise(self, noise: Noise) -> DemandModel:
        """Return a line that has this noise."""
        return LINEAR if noise is NORMAL else NoisyLine(noise=noise)

    def fault(self, theta0: float, sigma: float) -> tuple[str, str] | None:
        """Refuse a θ0 that is not positive."""
        if theta0 < 1e-6:
            return "theta0", f"is demand at price zero, and must be at least 1e-06, not {theta0:g}."
        return None

    def curve(self, theta0: Real, theta1: Real, sigma: Real) -> Curve:
        """Return the line, whose choke price is θ0/θ1."""
        return Curve(theta0, theta1, sigma, theta0 / theta1)

    def mean(self, curve: Curve, price: Real) -> Real:
        """Return max(0, θ0 − θ1·p)."""
        line = curve.theta0 - curve.theta1 * price
        return namespace(line).maximum(line, 0.0)

    def riskless_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Return (H + w)/2, as in (3.4), where w is the effective price."""
        return (curve.choke_price + curve.terms.effective_price(wholesale_price)) / 2

    @traced_once(0, 3)
    def exact_price(self, curve: Curve, wholesale_price: Real, steps: int) -> Real:
        """Find the root of the derivative of the retailer's expected profit.

        Where his order is positive, profit is log-concave in p, so there is one root. Elsewhere
        profit is flat at zero, and the search follows the slope of p·P(d > 0) toward a sale.
        """
        margins = partial(self.price_margins, curve, wholesale_price)
        return newsvendor.balanced_price(self, margins, curve, wholesale_price, steps, 5)

    def price_margins(
        self, curve: Curve, wholesale_price: Real, price: Real, stockout_chance: Real
    ) -> tuple[Real, Real]:
        """Return what a small rise in the retailer's price would gain him, and would lose him."""
        xp, terms = namespace(*curve[:4], price, stockout_chance), curve.terms
        order = self.at_noise(curve, price, -normal.quantile(stockout_chance))
        z = xp.minimum(self.mean(curve, price) / xp.maximum(curve.sigma, TINY), 30.0)
        sells, kept = normal.cdf_above_zero(z), 1 - terms.revenue_share
        gain = kept * self.expected_sales(curve, price, order)
        if terms.has_shortage:  # A higher price leaves less demand to turn away.
            gain += curve.theta1 * terms.shortage * sells
        gain = xp.where(order > 0, gain, kept * curve.sigma * sells)
        lost = xp.where(order > 0, sells - stockout_chance, normal.density(z))
        return gain, curve.theta1 * terms.mismatch_cost(wholesale_price, price) * lost

    def wholesale_price(self, curve: Curve, rule: Rule) -> Real:
        """Return a*, from the line's shape."""
        return quick_wholesale_price(self, rule, curve)

    def highest_choke_price(self, price_max: Real, cost: Real) -> Real:
        """Return `price_max`."""
        return price_max

    def refined_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Take Newton's step on the concave profit (a − c)·B(a), with B = θ1·(H − a)/2 + σ·z."""
        price = self.riskless_price(curve, wholesale_price)
        z, dz, d2z = newsvendor.safety_factor(curve, wholesale_price, price, pass_through=0.5)
        margin = wholesale_price - curve.terms.cost
        order = curve.theta1 * (curve.choke_price - wholesale_price) / 2 + curve.sigma * z
        slope = curve.sigma * dz - curve.theta1 / 2
        curvature = namespace(slope).minimum(2 * slope + margin * curve.sigma * d2z, slope - TINY)
        return wholesale_price - (order + margin * slope) / curvature

    def order_and_leftovers(
        self, curve: Curve, price: Derivatives, stockout_chance: Derivatives, z: Derivatives
    ) -> tuple[Derivatives, Derivatives]:
        """Return μ + σ·z and σ·[L(−z) − L(μ/σ)], with their derivatives."""
        sigma, covered = curve.sigma, 1 - stockout_chance.value
        mean, mean_slope = self.mean(curve, price.value), -curve.theta1 * price.first
        order = Derivatives(mean + sigma * z.value, mean_slope + sigma * z.first, sigma * z.second)
        # Draws beyond six standard deviations do not count, so σ = 0 needs no case of its own.
        per_sigma = 1 / namespace(mean, sigma).maximum(sigma, mean / 6 + TINY)
        # A draw below zero leaves no more than the whole order. This is its chance and its mean.
        level = mean * per_sigma
        below_zero, loss = normal.upper_tail(level), normal.loss(level)
        bend = mean_slope * mean_slope * per_sigma * (loss + level * below_zero)
        return order, Derivatives(
            sigma * (normal.density(z.value) + z.value * covered - loss),
            sigma * covered * z.first + mean_slope * below_zero,
            sigma * (covered * z.second - stockout_chance.first * z.first) - bend,
        )

    def shape(self, curve: Curve) -> Real:
        """Return θ0/(θ0 + 5σ), which rises from 0 to 1 as the noise vanishes."""
        return curve.theta0 / (curve.theta0 + _HALFWAY * curve.sigma + TINY)

    def standard(self, shape: Real) -> Curve:
        """Return the line that has θ0 = θ1 = shape."""
        return Curve(shape, shape, (1 - shape) / _HALFWAY, 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class NoisyLine(Linear):
    """A line whose noise is not the paper's. It finds best prices by comparing profits."""

    noise: Noise

    def exact_price(self, curve: Curve, wholesale_price: Real, steps: int) -> Real:
        """Search for the price of most expected profit. In a round, counts are taken as normal."""
        xp, highest = namespace(*curve[:4], wholesale_price), curve.choke_price
        lowest = xp.minimum(curve.terms.effective_price(wholesale_price), highest)
        if xp is np and isinstance(self.noise, Counts):
            return self._price_of_best_whole_order(curve, wholesale_price, lowest)
        if xp is np:
            profit = partial(newsvendor.profit_at_price, self, curve, wholesale_price)
            return highest_peak(profit, lowest + 0 * curve.sigma, highest, survey=32)

        def value(given: tuple[Noise, Curve, Real], price: Real) -> Real:
            return newsvendor.profit_at_price(self.with_noise(given[0]), *given[1:], price)

        given = as_continuous(self.noise), curve, wholesale_price
        return surveyed_peak(value, given, lowest, highest + 0 * curve.sigma, _SURVEYED_PRICES)

    def _price_of_best_whole_order(self, curve: Curve, wholesale_price: Real, lowest: Real) -> Real:
        """Bisect for the best whole order, and return the best retail price for that order."""

        def best(order: Real) -> tuple[Real, Real]:
            profit = partial(newsvendor.expected_profit, self, curve, wholesale_price)
            low = lowest + 0 * order
            price = highest_peak(partial(profit, quantity=order), low, curve.choke_price, 4)
            return price, profit(price, order)

        most = np.asarray(self.at_noise(curve, lowest, 5.0))
        fewest = 0 * most
        while (fewest < most).any():
            middle = (fewest + most) // 2
            profits = np.asarray(best(np.array([middle, middle + 1]))[1])
            gains = (profits[1] > profits[0]) & (fewest < most)
            fewest, most = np.where(gains, middle + 1, fewest), np.where(gains, most, middle)
        return np.where(fewest > 0, best(fewest)[0], curve.choke_price)

    def wholesale_price(self, curve: Curve, rule: Rule) -> Real:
        """Search for a*."""
        return surveyed_wholesale_price(self, rule, curve)


@dataclass(frozen=True)
class Exponential:
    """Demand with lognormal noise of mean one: d = exp(θ0 − θ1·p + σ·ε − σ²/2) (Appendix C.6).

    Demand never reaches zero, so the riskless markup 1/θ1 takes the place of the choke price.
    """

    name: str = "exponential"
    newton_steps: int = 3
    highest_sigma: float = 1.5
    features_only_scale: bool = True
    noise: ClassVar[Noise] = NORMAL

    def with_noise(self, noise: Noise) -> DemandModel:
        """Return the curve as it is. A config that gives it other noise has been refused."""
        assert noise is NORMAL
        return self

    def fault(self, theta0: float, sigma: float) -> tuple[str, str] | None:
        """Refuse a θ0 or a σ that is too large to be on the scale of logarithms."""
        if not -10 <= theta0 <= 25:
            return "theta0", f"is a logarithm here, and must be from -10 to 25, not {theta0:g}."
        if sigma > self.highest_sigma:
            return "sigma", f"is the noise of log demand here, at most 1.5, not {sigma:g}."
        return None

    def curve(self, theta0: Real, theta1: Real, sigma: Real) -> Curve:
        """Return the curve, with the markup 1/θ1 as its choke price."""
        return Curve(theta0, theta1, sigma, 1 / theta1)

    def mean(self, curve: Curve, price: Real) -> Real:
        """Return exp(θ0 − θ1·p)."""
        line = curve.theta0 - curve.theta1 * price
        xp = namespace(line)
        return xp.exp(xp.minimum(line, _HIGHEST_LOG))

    def at_noise(self, curve: Curve, price: Real, noise: Real) -> Real:
        """Return Γ(p)·exp(σ·ε − σ²/2)."""
        shock = curve.sigma * (noise - curve.sigma / 2)
        return self.mean(curve, price) * namespace(shock).exp(shock)

    def reading(self, demand: Real) -> Real:
        """Return the logarithm of demand."""
        xp = namespace(demand)
        return xp.log(xp.maximum(demand, 1e-35))

    def reading_bias(self, sigma: Real) -> Real:
        """Return −σ²/2."""
        return -sigma * sigma / 2

    def centred_reading(self, curve: Curve, price: Real, noise: Real, demand: Real) -> Real:
        """Return θ0 − θ1·p + σ·ε."""
        return curve.theta0 - curve.theta1 * price + curve.sigma * noise

    def shifted(self, curve: Curve, shift: Real) -> Curve:
        """Add the shift to θ0, which multiplies demand at every price alike."""
        return curve._replace(theta0=curve.theta0 + shift)

    def price_span(self, choke_price: Real, cost: Real) -> Real:
        """Return the markup 1/θ1, which does not depend on the cost."""
        return choke_price

    def expected_sales(self, curve: Curve, price: Real, order: Real) -> Real:
        """Return the mean of a lognormal demand that is capped at the order."""
        xp = namespace(*curve[:4], price, order)
        excess = xp.log(xp.maximum(order, TINY)) - (curve.theta0 - curve.theta1 * price)
        z = xp.clip(excess / xp.maximum(curve.sigma, TINY) + curve.sigma / 2, -30.0, 30.0)
        return self.mean(curve, price) * normal.cdf(z - curve.sigma) + order * normal.cdf(-z)

    def expected_demand(self, curve: Curve, price: Real) -> Real:
        """Return Γ(p), since demand is never negative."""
        return self.mean(curve, price)

    def price_limit(self, curve: Curve, wholesale_price: Real) -> Real:
        """Return a price that is always above the retailer's best, so that it never binds."""
        dearest = curve.terms.effective_price(wholesale_price + curve.terms.shortage)
        return dearest + curve.choke_price * (1.5 + 2 * curve.sigma)

    def riskless_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Return w + 1/θ1, where w is the effective price."""
        return curve.terms.effective_price(wholesale_price) + curve.choke_price

    @traced_once(0, 3)
    def exact_price(self, curve: Curve, wholesale_price: Real, steps: int) -> Real:
        """Find the root of the profit's derivative, which is φ·sales − θ1·profit."""

        def margins(price: Real, stockout_chance: Real) -> tuple[Real, Real]:
            """Return the two for each unit of mean demand."""
            z = -normal.quantile(stockout_chance)
            order = namespace(z, curve.sigma).exp(curve.sigma * (z - curve.sigma / 2))
            met = normal.cdf(z - curve.sigma)  # The mean of the demand that is below the order.
            terms = curve.terms
            gain = (1 - terms.revenue_share) * (met + stockout_chance * order)
            gain += curve.theta1 * terms.shortage  # A higher price leaves less to turn away.
            return gain, curve.theta1 * terms.mismatch_cost(wholesale_price, price) * met

        return newsvendor.balanced_price(self, margins, curve, wholesale_price, steps, 6)

    def wholesale_price(self, curve: Curve, rule: Rule) -> Real:
        """Return a*, from the curve's shape."""
        return quick_wholesale_price(self, rule, curve)

    def highest_choke_price(self, price_max: Real, cost: Real) -> Real:
        """Return a quarter of the range of prices. Retail prices settle at two or three markups."""
        return 0.25 * (price_max - cost)

    def refined_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Take Newton's step on the logarithm of profit, which is ln(a − c) − θ1·a + σ·z."""
        price = self.riskless_price(curve, wholesale_price)
        _, dz, d2z = newsvendor.safety_factor(curve, wholesale_price, price, pass_through=1.0)
        margin, slope = wholesale_price - curve.terms.cost, curve.sigma * dz - curve.theta1
        curvature = namespace(slope).minimum(slope + margin * curve.sigma * d2z, slope / 8)
        return wholesale_price - (1 + margin * slope) / curvature

    def order_and_leftovers(
        self, curve: Curve, price: Derivatives, stockout_chance: Derivatives, z: Derivatives
    ) -> tuple[Derivatives, Derivatives]:
        """Return b = Γ(p)·exp(σ·z − σ²/2) and b·Φ(z) − Γ(p)·Φ(z − σ), with their derivatives."""
        sigma, covered = curve.sigma, 1 - stockout_chance.value
        decline = -curve.theta1 * price.first  # The derivative of ln Γ(p).
        b, growth = self.at_noise(curve, price.value, z.value), decline + sigma * z.first
        order = Derivatives(b, b * growth, b * (growth * growth + sigma * z.second))
        left = b * covered - self.mean(curve, price.value) * normal.cdf(z.value - sigma)
        first = decline * left + sigma * b * covered * z.first
        bend = covered * (growth * z.first + z.second) - stockout_chance.first * z.first
        return order, Derivatives(left, first, decline * first + sigma * b * bend)

    def shape(self, curve: Curve) -> Real:
        """Return σ as a share of its highest value."""
        return curve.sigma / self.highest_sigma

    def standard(self, shape: Real) -> Curve:
        """Return the curve that has θ0 = 0 and θ1 = 1."""
        return Curve(0.0, 1.0, shape * self.highest_sigma, 1.0)


LINEAR, EXPONENTIAL = Linear(), Exponential()


def fitted_family(demand: object) -> Family:
    """Return the family that the players fit: a line, unless demand is exponential."""
    return EXPONENTIAL if demand == EXPONENTIAL else LINEAR
