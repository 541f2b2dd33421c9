"""A true demand curve that is not a line. Its prices have no closed form, so they are searched.

The built-in kinds of demand, by name.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve, Family, Rule
from npg_jax.market.equilibrium import best_wholesale_price
from npg_jax.market.families import EXPONENTIAL, LINEAR, AdditiveNoise
from npg_jax.market.options import Option, extended
from npg_jax.numerics import table
from npg_jax.numerics.arrays import Real, namespace
from npg_jax.numerics.search import highest_peak, sign_change

_CHOKED = 1e-3
"""Demand has ended where it falls below this share of its value at price zero."""


@dataclass(frozen=True, eq=False)
class Demand:
    """A true demand curve. The players do not know its form, and go on fitting a line.

    `mean(params, price)` returns expected demand at one price, and must not rise with it.
    `options` maps further scenario keys to their defaults. It reads them as `params.<name>`,
    beside `params.theta0` and `params.theta1`.
    """

    mean: Callable[[Any, Any], Any]
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class CurveParams:
    theta0: Real
    theta1: Real


def _logit(params: Any, price: Real) -> Real:
    exponent = params.theta1 * (price - params.midpoint)
    xp = namespace(exponent)
    return params.theta0 / (1 + xp.exp(xp.minimum(exponent, 80.0)))


LOGIT = Demand(_logit, {"midpoint": Option(low=-1e9, high=1e9)})


@dataclass(frozen=True, eq=False)
class Curved(AdditiveNoise):
    """A `Demand` with its options, as a `DemandModel`. Its searches run only on the host."""

    demand: Demand
    options: Mapping[str, Real]

    def _unclipped(self, theta0: Real, theta1: Real, price: Real) -> Real:
        params = extended(CurveParams, {"theta0": theta0, "theta1": theta1, **self.options})
        return self.demand.mean(params, price)

    def mean(self, curve: Curve, price: Real) -> Real:
        mean = self._unclipped(curve.theta0, curve.theta1, price)
        return namespace(mean).maximum(mean, 0.0)

    def curve(self, theta0: Real, theta1: Real, sigma: Real, price_max: Real) -> Curve:
        """Its choke price is `price_max` if demand has not ended by then."""
        zero = 0.0 * price_max
        floor = _CHOKED * self._unclipped(theta0, theta1, zero)

        def sells(price: Real) -> Real:
            return np.where(self._unclipped(theta0, theta1, price) >= floor, 1.0, -1.0)

        return Curve(theta0, theta1, sigma, sign_change(sells, zero, price_max, steps=50))

    def fault(self, theta0: float, theta1: float, price_max: float) -> str | None:
        """Why this is no demand curve, if it is not."""
        prices = price_max * np.linspace(0, 1, 4096) ** 2
        raw = np.asarray(self._unclipped(theta0, theta1, prices))
        if not np.isfinite(raw).all():
            at = np.argmin(np.isfinite(raw))
            return (
                f"the curve is not finite: it is {raw[at]} at the price {prices[at]:.4g}. "
                "It needs a value at every price from 0 to price_max."
            )
        mean = np.maximum(raw, 0.0)
        if (rises := mean - np.minimum.accumulate(mean) > 1e-9 * mean.max()).any():
            return (
                f"the curve rises near the price {prices[np.argmax(rises)]:.4g}. "
                "Demand must fall or stay level at every price from 0 to price_max."
            )
        if not 1e-6 <= raw[0] <= 1e12:
            return f"demand at price zero must be from 1e-06 to 1e+12, not {raw[0]:.4g}."
        return None

    def riskless_price(self, curve: Curve, wholesale_price: Real) -> Real:
        def profit(price: Real) -> Real:
            return (price - wholesale_price) * self.mean(curve, price)

        return _best_price(profit, curve, wholesale_price)

    def exact_price(self, curve: Curve, wholesale_price: Real, steps: int) -> Real:
        def profit(price: Real) -> Real:
            order = newsvendor.order(self, curve, wholesale_price, price)
            return newsvendor.expected_profit(self, curve, wholesale_price, price, order)

        return _best_price(profit, curve, wholesale_price)

    def wholesale_price(self, curve: Curve, rule: Rule) -> Real:
        return best_wholesale_price(self, rule, curve)

    def tabulate(self, curves: Curve, rule: Rule) -> table.SplitTable:
        """The retail price for each wholesale price. The knot is a*, where it may jump."""

        def price(wholesale_price: Real) -> Real:
            return newsvendor.retail_price(self, rule, curves, wholesale_price)

        return table.build_split(price, self.wholesale_price(curves, rule), curves.choke_price, 512)


def _best_price(profit: Callable[[Real], Real], curve: Curve, wholesale_price: Real) -> Real:
    return highest_peak(profit, np.minimum(wholesale_price, curve.choke_price), curve.choke_price)


class Prices(NamedTuple):
    """`Curved.tabulate` for each rule."""

    riskless: table.SplitTable
    exact: table.SplitTable


@dataclass(frozen=True, eq=False)
class Tabulated(Curved):
    """The same model for use in the round, where its prices are looked up."""

    prices: Prices

    def riskless_price(self, curve: Curve, wholesale_price: Real) -> Real:
        return self.prices.riskless.at(wholesale_price)

    def exact_price(self, curve: Curve, wholesale_price: Real, steps: int) -> Real:
        return self.prices.exact.at(wholesale_price)

    def wholesale_price(self, curve: Curve, rule: Rule) -> Real:
        return getattr(self.prices, rule).knot


FAMILIES: dict[str, Family] = {"linear": LINEAR, "exponential": EXPONENTIAL}
DEMANDS: dict[str, Family | Demand] = {**FAMILIES, "logit": LOGIT}
