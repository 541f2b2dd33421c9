"""Demand that several retailers share, and the prices that they would charge if they knew it.

An `Oligopoly` gives each retailer's demand, the Nash and the cartel's prices, and one retailer's
best answer to his rivals. `AtOnePrice` is the same market when all of them charge one price. That
is an ordinary model of demand, so the newsvendor's formulas, the equilibria and the benchmark of
the supplier's regret all serve it unchanged.

Throughout, a `curve` holds the scenario's θ and σ, which describe the whole market. Each of the n
retailers has noise of his own, whose standard deviation is σ/√n.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from npg_jax.market import equilibrium, newsvendor
from npg_jax.market.benchmark import quick_exact_price
from npg_jax.market.demand import Curve, DemandModel, Rule
from npg_jax.market.families import LINEAR, MeanAndNoise
from npg_jax.market.noise import Noise
from npg_jax.numerics.arrays import TINY, Real, computed_once, namespace
from npg_jax.numerics.search import highest_peak, secant_root

_LARGEST_EXPONENT = 60.0  # A small multiple of such an exponential still fits float32.
_LOGIT_STEPS = 3  # Of Newton's method, which then has 8 digits of a Nash or a cartel's markup.
_SECANT_STEPS = 6  # Of the search for a best answer under logit. Thin margins need them all.
_WHOLESALE_STEPS = 5  # Her profit is then within 0.01% of the best, even with 8 retailers.
_LEAST_GAP = 1e-5
"""If a cartel gains under this share of its profit, rounding would decide the profit gain."""


@dataclass(frozen=True, eq=False)
class Oligopoly(ABC):
    """How the prices of several retailers divide a market among them."""

    retailers: int

    @abstractmethod
    def mean(self, curve: Curve, price: Real, rival_prices: Sequence[Real]) -> Real:
        """Return one retailer's expected demand, Γᵢ."""

    @abstractmethod
    def nash_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Return the price that is each retailer's best answer to the others, without noise."""

    @abstractmethod
    def cartel_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Return the common price that earns the retailers most, without noise."""

    @abstractmethod
    def _peak_price(self, curve: Curve, wholesale_price: Real, rivals: Sequence[Real]) -> Real:
        """Return the price of the peak in one retailer's expected profit."""

    def total(self, curve: Curve, price: Real) -> Real:
        """Return the expected demand of all the retailers, when all charge this price."""
        return self.retailers * self.mean(curve, price, [price] * (self.retailers - 1))

    def demand_at(self, curve: Curve, price: Real, rival_prices: Sequence[Real]) -> Curve:
        """Return one retailer's demand at these prices, as a flat line for the model `LINEAR`."""
        mean, sigma = self.mean(curve, price, rival_prices), self._own_sigma(curve)
        return curve._replace(theta0=mean, theta1=0.0, sigma=sigma)

    def best_order(
        self, curve: Curve, wholesale_price: Real, price: Real, rival_prices: Sequence[Real]
    ) -> Real:
        """Return the newsvendor order of a retailer who knows demand and every price."""
        own = self.demand_at(curve, price, rival_prices)
        return newsvendor.order(LINEAR, own, wholesale_price, price)

    def profit(
        self, curve: Curve, wholesale_price: Real, price: Real, rival_prices: Sequence[Real]
    ) -> Real:
        """Return the expected profit of a retailer who places that order."""
        own = self.demand_at(curve, price, rival_prices)
        order = computed_once(newsvendor.order(LINEAR, own, wholesale_price, price))
        return newsvendor.expected_profit(LINEAR, own, wholesale_price, price, order)

    def best_answer(
        self, curve: Curve, wholesale_price: Real, rival_prices: Sequence[Real]
    ) -> tuple[Real, Real]:
        """Return one retailer's best price up to H against his rivals' prices, and its profit.

        Where the rivals have taken all his demand, noise alone still sells. So H can beat the peak.
        """
        peak = computed_once(self._peak_price(curve, wholesale_price, rival_prices))
        at_peak, at_end = (
            self.profit(curve, wholesale_price, x, rival_prices) for x in (peak, curve.choke_price)
        )
        xp = namespace(at_peak)
        return xp.where(at_end >= at_peak, curve.choke_price, peak), xp.maximum(at_peak, at_end)

    def profit_gain(self, curve: Curve, wholesale_price: Real, prices: Sequence[Real]) -> Real:
        """Return the retailers' riskless profit, on a scale from Nash's 0 to the cartel's 1."""
        nash, cartel = (
            (x - wholesale_price) * self.total(curve, x)
            for x in (rule(curve, wholesale_price) for rule in (self.nash_price, self.cartel_price))
        )
        earned = sum(
            (price - wholesale_price) * self.mean(curve, price, rivals_of(index, prices))
            for index, price in enumerate(prices)
        )
        xp, gap = namespace(earned), cartel - nash
        has_meaning = (wholesale_price < curve.choke_price) & (gap > _LEAST_GAP * cartel)
        return xp.where(has_meaning, (earned - nash) / xp.where(has_meaning, gap, 1.0), 0.0)

    def _own_sigma(self, curve: Curve) -> Real:
        return curve.sigma / math.sqrt(self.retailers)


def rivals_of(index: int, values: Sequence[Real]) -> tuple[Real, ...]:
    """Return the values of all the retailers but one, in their order."""
    return (*values[:index], *values[index + 1 :])


@dataclass(frozen=True, eq=False)
class LinearOligopoly(Oligopoly):
    """Shubik and Levitan's (1980) demand, in which the retailers share the paper's line."""

    substitution: Real
    """The value of γ: how much more a retailer loses to his rivals than the market loses."""

    def mean(self, curve: Curve, price: Real, rival_prices: Sequence[Real]) -> Real:
        """Return (θ0 − θ1·p + γ·θ1·(p̄ − p))/n, kept between 0 and the whole market's demand."""
        undercut = sum(rival_prices) / len(rival_prices) - price
        share = (
            curve.theta0 - curve.theta1 * (price - self.substitution * undercut)
        ) / self.retailers
        xp = namespace(share)
        return xp.minimum(xp.maximum(share, 0.0), LINEAR.mean(curve, price))

    def total(self, curve: Curve, price: Real) -> Real:
        """Return the paper's Γ(p)."""
        return LINEAR.mean(curve, price)

    def nash_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Return (H + (1 + γ)·a)/(2 + γ)."""
        return wholesale_price + (curve.choke_price - wholesale_price) / (2 + self.substitution)

    def cartel_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Return (H + a)/2."""
        return (curve.choke_price + wholesale_price) / 2

    def _peak_price(self, curve: Curve, wholesale_price: Real, rivals: Sequence[Real]) -> Real:
        """A retailer's demand is the lower of two lines: his share, and the whole market's.

        The flatter line holds below their crossing, and the steeper one above it. So his best price
        is that of one line, or else the crossing.
        """
        gamma, n, sigma = self.substitution, self.retailers, self._own_sigma(curve)
        choke_price = (curve.choke_price + gamma * sum(rivals) / len(rivals)) / (1 + gamma)
        slope = curve.theta1 * (1 + gamma) / n
        share = Curve(slope * choke_price, slope, sigma, choke_price, curve.terms)
        of_share, of_whole = (
            quick_exact_price(line, wholesale_price)
            for line in (share, curve._replace(sigma=sigma))
        )
        xp, steeper_by = namespace(of_share), slope - curve.theta1
        is_steeper = steeper_by >= 0
        flat, steep = (
            xp.where(is_steeper, of_whole, of_share),
            xp.where(is_steeper, of_share, of_whole),
        )
        apart = xp.maximum(xp.abs(steeper_by), 1e-6 * slope)  # Parallel lines cross far away.
        crossing = (share.theta0 - curve.theta0) / xp.where(is_steeper, apart, -apart)
        return xp.where(flat <= crossing, flat, xp.maximum(steep, crossing))


@dataclass(frozen=True, eq=False)
class LogitOligopoly(Oligopoly):
    """Multinomial logit demand, in which a customer buys from one retailer or from none.

    Each retailer attracts customers in proportion to e = exp(θ1·(midpoint − p)), and not buying has
    the weight 1.
    """

    midpoint: Real
    is_noiseless: bool = False
    """Whether σ is known to be 0, which saves the search for a retailer's best answer."""

    def mean(self, curve: Curve, price: Real, rival_prices: Sequence[Real]) -> Real:
        """Return θ0·eᵢ/(1 + Σ eⱼ)."""
        behind = self._log_elsewhere(curve, rival_prices) - self._log_attraction(curve, price)
        return curve.theta0 / (1 + _capped_exp(behind))

    def nash_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Solve m = 1 + e/(1 + (n − 1)·e) for the markup m = θ1·(p − a), by Newton's method."""
        at_cost, markup = _capped_exp(self._log_attraction(curve, wholesale_price)), 1.0
        xp = namespace(at_cost)
        for _ in range(_LOGIT_STEPS):
            own = at_cost * xp.exp(-markup)
            elsewhere = 1 + (self.retailers - 1) * own
            odds = own / elsewhere
            markup = computed_once(markup - (markup - 1 - odds) / (1 + odds / elsewhere))
        return wholesale_price + markup / curve.theta1

    def cartel_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Return the best price of one firm that has the attraction of all."""
        return self._riskless_price(curve, wholesale_price, -math.log(self.retailers))

    def best_answer(
        self, curve: Curve, wholesale_price: Real, rival_prices: Sequence[Real]
    ) -> tuple[Real, Real]:
        """Return the riskless price and its profit if there is no noise, and otherwise search."""
        if not self.is_noiseless:
            return super().best_answer(curve, wholesale_price, rival_prices)
        price = self._riskless_price(
            curve, wholesale_price, self._log_elsewhere(curve, rival_prices)
        )
        xp = namespace(price)
        price = xp.minimum(price, curve.choke_price)
        return price, xp.maximum(price - wholesale_price, 0.0) * self.mean(
            curve, price, rival_prices
        )

    def _peak_price(self, curve: Curve, wholesale_price: Real, rivals: Sequence[Real]) -> Real:
        """Find the root of the profit's derivative, which is that for the tangent of demand.

        Noise moves the root less than 2/θ1 away from the riskless price.
        """
        riskless = self._riskless_price(curve, wholesale_price, self._log_elsewhere(curve, rivals))
        xp, reach = namespace(riskless), 2 / curve.theta1
        highest = xp.minimum(riskless + reach, curve.choke_price)
        lowest = xp.minimum(xp.maximum(riskless - reach, wholesale_price), highest)

        def rise(price: Real) -> Real:
            own = self.demand_at(curve, price, rivals)
            slope = curve.theta1 * own.theta0 * (1 - own.theta0 / curve.theta0)
            tangent = own._replace(theta0=own.theta0 + slope * price, theta1=slope)
            chance = curve.terms.stockout_chance(wholesale_price, price)
            gain, loss = LINEAR.price_margins(tangent, wholesale_price, price, chance)
            return (gain - loss) / xp.maximum(gain + loss, TINY)

        return secant_root(rise, lowest, highest, riskless, _SECANT_STEPS)

    def _log_attraction(self, curve: Curve, price: Real) -> Real:
        return curve.theta1 * (self.midpoint - price)

    def _log_elsewhere(self, curve: Curve, rival_prices: Sequence[Real]) -> Real:
        """Return the logarithm of the attraction of the rivals and of not buying, together."""
        logs = [self._log_attraction(curve, price) for price in rival_prices]
        xp = namespace(*logs)
        top = reduce(xp.maximum, logs, 0.0)
        return computed_once(top + xp.log(sum(xp.exp(x - top) for x in (0.0, *logs))))

    def _riskless_price(self, curve: Curve, wholesale_price: Real, log_elsewhere: Real) -> Real:
        """Solve m = 1 + x for a firm's markup, where x is its attraction over that elsewhere.

        In x this is the equation x + ln x = level, to which Newton's method is applied.
        """
        level = self._log_attraction(curve, wholesale_price) - log_elsewhere - 1
        xp = namespace(level)
        level = xp.maximum(level, -_LARGEST_EXPONENT)
        odds = xp.logaddexp(level, 0.0)
        for _ in range(_LOGIT_STEPS):
            odds = computed_once(odds * (1 + level - xp.log(odds)) / (1 + odds))
        return wholesale_price + (1 + odds) / curve.theta1


def _capped_exp(exponent: Real) -> Real:
    xp = namespace(exponent)
    return xp.exp(xp.minimum(exponent, _LARGEST_EXPONENT))


@dataclass(frozen=True, eq=False)
class AtOnePrice(MeanAndNoise):
    """The `DemandModel` of retailers who all charge one price, or of one of them."""

    market: Oligopoly
    share: float
    """The share of total demand that the model describes."""
    spread: float
    """The standard deviation that its orders allow for, as a multiple of σ."""
    competes: bool = True
    """Whether its riskless price is the Nash price. If not, it is the cartel's."""

    @classmethod
    def of_all(cls, market: Oligopoly, competes: bool = True) -> "AtOnePrice":
        """Return the model of all retailers. Their n safety stocks add up to that for √n·σ."""
        return cls(market, 1.0, math.sqrt(market.retailers), competes)

    @classmethod
    def of_one(cls, market: Oligopoly, competes: bool) -> "AtOnePrice":
        """Return the model of one retailer, who expects his rivals to charge what he does."""
        return cls(market, 1 / market.retailers, 1 / math.sqrt(market.retailers), competes)

    def with_noise(self, noise: Noise) -> DemandModel:
        """Return the model as it is. A config that gives it other noise has been refused."""
        assert noise is self.noise
        return self

    def mean(self, curve: Curve, price: Real) -> Real:
        """Return the model's share of total demand."""
        return self.share * self.market.total(curve, price)

    def at_noise(self, curve: Curve, price: Real, noise: Real) -> Real:
        """Return the quantile of demand, with the model's spread."""
        return super().at_noise(self._spread(curve), price, noise)

    def expected_sales(self, curve: Curve, price: Real, order: Real) -> Real:
        """Return the expected sales of an order that is divided evenly."""
        return super().expected_sales(self._spread(curve), price, order)

    def expected_demand(self, curve: Curve, price: Real) -> Real:
        """Return expected demand, when each retailer's negative draw counts as zero."""
        return super().expected_demand(self._spread(curve), price)

    def riskless_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Return the Nash price, or the cartel's."""
        rule = self.market.nash_price if self.competes else self.market.cartel_price
        return rule(curve, wholesale_price)

    def exact_price(self, curve: Curve, wholesale_price: Real, steps: int) -> Real:
        """Return the common price of most expected profit, which one owner of all would charge."""
        if isinstance(self.market, LinearOligopoly):
            return LINEAR.exact_price(self._as_one_line(curve), wholesale_price, steps)
        profit = partial(newsvendor.profit_at_price, self, curve, wholesale_price)
        return highest_peak(
            profit, np.minimum(wholesale_price, curve.choke_price), curve.choke_price
        )

    def wholesale_price(self, curve: Curve, rule: Rule) -> Real:
        """Find a* against retailers who charge the riskless price."""
        if not isinstance(self.market, LinearOligopoly):
            return equilibrium.surveyed_wholesale_price(self, "riskless", curve)
        gamma = self.market.substitution if self.competes else 0.0
        return _price_against_nash(self._as_one_line(curve), gamma)

    def _spread(self, curve: Curve) -> Curve:
        return curve._replace(sigma=self.spread * curve.sigma)

    def _as_one_line(self, curve: Curve) -> Curve:
        """Return the line of one retailer whose orders are proportional to this model's."""
        return curve._replace(sigma=self.spread / self.share * curve.sigma)


def _price_against_nash(line: Curve, gamma: Real) -> Real:
    """Find the supplier's best price by Newton's method on her profit (a − c)·B(a).

    The Nash price passes on the share τ = (1 + γ)/(2 + γ) of a rise in a, and the retailers order
    B = θ1·τ·(H − a) + σ·z. The search starts from her best price without noise.
    """
    xp, cost = namespace(*line[:4], gamma), line.terms.cost
    passed_on, span = (1 + gamma) / (2 + gamma), xp.maximum(line.choke_price - cost, 0.0)
    margin = span / 2
    for _ in range(_WHOLESALE_STEPS):
        a = cost + margin
        price = line.choke_price - passed_on * (span - margin)
        z, dz, d2z = newsvendor.safety_factor(line, a, price, passed_on)
        order = line.theta1 * passed_on * (span - margin) + line.sigma * z
        slope = line.sigma * dz - line.theta1 * passed_on
        curvature = xp.minimum(2 * slope + margin * line.sigma * d2z, slope - TINY)
        step = -(order + margin * slope) / curvature
        margin = computed_once(
            xp.clip(margin + step, margin / 4, xp.minimum(2 * margin, 0.9 * span))
        )
    return cost + margin


def solve(demand: AtOnePrice, curve: Curve) -> dict[str, Any]:
    """Solve one market for what `npg_jax.equilibrium` returns if there are several retailers.

    The supplier's price is her best against Nash retailers. The cartel is taken at that same price,
    as it is in the profit gain.
    """
    wholesale_price = equilibrium.best_wholesale_price(demand, "riskless", curve)
    models = {"riskless": demand, "cartel": replace(demand, competes=False)}
    found = {
        name: equilibrium.outcome(model, "riskless", curve, wholesale_price)
        for name, model in models.items()
    }
    choke_price = np.asarray(curve.choke_price).item()
    return {
        **found,
        "choke_price": choke_price,
        **equilibrium.beside_one_firm(demand, curve, found),
    }
