"""True demand curves that the players cannot fit: the logit curve, and a user's own.

Their best prices have no closed form. They are searched for in float64 before play, and looked up
in tables during it, as are those of a line with other noise than the paper's. This module also
names every built-in kind of demand, in `DEMANDS`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from npg_jax.market import newsvendor
from npg_jax.market.counts import Counts
from npg_jax.market.demand import RULES, Curve, DemandModel, Family, Rule
from npg_jax.market.equilibrium import best_wholesale_price
from npg_jax.market.families import EXPONENTIAL, LINEAR, MeanAndNoise
from npg_jax.market.noise import NORMAL, Noise
from npg_jax.market.options import Option, extended
from npg_jax.numerics import table
from npg_jax.numerics.arrays import Real, namespace
from npg_jax.numerics.search import highest_peak, sign_change

_SHORT_OF_TOOTH = 2e-5
"""The share of her margin by which an informed supplier stays below the edge of a tooth, so that
rounding in the round does not cost her a unit of the order."""
_CHOKED = 1e-3
"""Demand has ended where it falls below this share of its value at price zero."""


@dataclass(frozen=True, eq=False)
class Demand:
    """A true demand curve of your own, to give as a scenario's `demand`.

    The players do not know its form, and go on fitting a line. Its noise is the scenario's.

    Args:
        mean: The function `mean(params, price)`, which returns expected demand at one price. It
            must be pure, and must not rise with the price. It reads `params.theta0`,
            `params.theta1` and its options.
        options: The names and defaults of further scenario keys, read as `params.<name>`.

    Example:
        >>> import jax.numpy as jnp
        >>> import npg_jax
        >>> curve = npg_jax.Demand(lambda params, p: params.theta0 * jnp.exp(-params.theta1 * p))
        >>> solved = npg_jax.equilibrium(theta0=100, theta1=0.5, sigma=0, demand=curve)
        >>> round(solved["riskless"]["retail_price"], 2)
        4.0
    """

    mean: Callable[[Any, Any], Real]
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class CurveParams:
    """The `params` of a `Demand`, to which each of its options is added as an attribute."""

    theta0: Real
    theta1: Real


def _logit(params: Any, price: Real) -> Real:
    exponent = params.theta1 * (price - params.midpoint)
    xp = namespace(exponent)
    return params.theta0 / (1 + xp.exp(xp.minimum(exponent, 80.0)))


_MIDPOINT = Option(low=-1e9, high=1e9, meaning="The price at which demand is half of `theta0`.")
LOGIT = Demand(_logit, {"midpoint": _MIDPOINT})


@dataclass(frozen=True, eq=False)
class CurveModel(MeanAndNoise):
    """The `DemandModel` of a `Demand` and its options' values. Its searches run only in NumPy."""

    demand: Demand
    options: Mapping[str, Real]
    noise: Noise = NORMAL

    def with_noise(self, noise: Noise) -> "CurveModel":
        """Return the same curve with this noise."""
        return replace(self, noise=noise)

    def _unclipped(self, theta0: Real, theta1: Real, price: Real) -> Real:
        params = extended(CurveParams, {"theta0": theta0, "theta1": theta1, **self.options})
        return self.demand.mean(params, price)

    def mean(self, curve: Curve, price: Real) -> Real:
        """Return the curve's mean demand, or zero where that is negative."""
        mean = self._unclipped(curve.theta0, curve.theta1, price)
        return namespace(mean).maximum(mean, 0.0)

    def curve(self, theta0: Real, theta1: Real, sigma: Real, price_max: Real) -> Curve:
        """Find the choke price, which is `price_max` if demand has not ended by then."""
        zero = 0.0 * price_max
        floor = _CHOKED * self._unclipped(theta0, theta1, zero)

        def sells(price: Real) -> Real:
            return np.where(self._unclipped(theta0, theta1, price) >= floor, 1.0, -1.0)

        return Curve(theta0, theta1, sigma, sign_change(sells, zero, price_max, steps=50))

    def fault(self, theta0: float, theta1: float, price_max: float) -> str | None:
        """Return the reason that the function is no demand curve, or None if it is one."""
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
        """Search for the price that maximises Γ(p)·(p − w), where w is the effective price."""
        effective_price = curve.terms.effective_price(wholesale_price)

        def profit(price: Real) -> Real:
            return (price - effective_price) * self.mean(curve, price)

        return _best_price(profit, curve, wholesale_price)

    def exact_price(self, curve: Curve, wholesale_price: Real, steps: int) -> Real:
        """Search for the price that maximises the retailer's expected profit."""
        profit = partial(newsvendor.profit_at_price, self, curve, wholesale_price)
        return _best_price(profit, curve, wholesale_price)

    def wholesale_price(self, curve: Curve, rule: Rule) -> Real:
        """Search for the supplier's best price a*."""
        return best_wholesale_price(self, rule, curve)


def _best_price(profit: Callable[[Real], Real], curve: Curve, wholesale_price: Real) -> Real:
    lowest = np.minimum(curve.terms.effective_price(wholesale_price), curve.choke_price)
    return highest_peak(profit, lowest, curve.choke_price)


class PriceTables(NamedTuple):
    """The retail price against the wholesale price, for each of the retailer's rules."""

    riskless: table.SplitTable
    exact: table.SplitTable

    @classmethod
    def of(cls, model: DemandModel, curves: Curve) -> "PriceTables":
        """Tabulate the prices of some curves. A price may jump at its table's knot, which is a*."""
        lowest, end = map(curves.terms.wholesale_price, (curves.terms.cost, curves.choke_price))

        def tabulate(rule: Rule) -> table.SplitTable:
            best = best_wholesale_price(model, rule, curves)
            if isinstance(model.noise, Counts):
                best = best - _SHORT_OF_TOOTH * (best - lowest)
            price = partial(newsvendor.retail_price, model, rule, curves)
            return table.build_split(price, best, end, 512)

        return cls(*map(tabulate, RULES))


@dataclass(frozen=True, eq=False)
class TabulatedModel(MeanAndNoise):
    """A true model for use in the round, where its best prices are looked up."""

    model: DemandModel
    prices: PriceTables
    noise: Noise

    def with_noise(self, noise: Noise) -> DemandModel:
        """Return the model with other noise, for which the tables do not hold."""
        return self.model.with_noise(noise)

    def mean(self, curve: Curve, price: Real) -> Real:
        """Return the model's mean demand."""
        return self.model.mean(curve, price)

    def riskless_price(self, curve: Curve, wholesale_price: Real) -> Real:
        """Look up the riskless retailer's price, unless a line's formula gives it."""
        if isinstance(self.model, CurveModel):
            return self.prices.riskless.at(wholesale_price)
        return self.model.riskless_price(curve, wholesale_price)

    def exact_price(self, curve: Curve, wholesale_price: Real, steps: int) -> Real:
        """Look up the exact retailer's price."""
        return self.prices.exact.at(wholesale_price)

    def wholesale_price(self, curve: Curve, rule: Rule) -> Real:
        """Return a*, which is the knot of the table of prices."""
        return getattr(self.prices, rule).knot


FAMILIES: dict[str, Family] = {"linear": LINEAR, "exponential": EXPONENTIAL}
DEMANDS: dict[str, Family | Demand] = {**FAMILIES, "logit": LOGIT}
