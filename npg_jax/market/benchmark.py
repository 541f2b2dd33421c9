"""The perfect-information profits against which regret is measured."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve, DemandModel, Rule
from npg_jax.market.equilibrium import best_wholesale_price
from npg_jax.market.families import LINEAR
from npg_jax.numerics import table
from npg_jax.numerics.arrays import TINY, Real, computed_once, namespace
from npg_jax.numerics.search import sign_change

_BISECTIONS = 9


class Benchmark(Protocol):
    """Of one round."""

    @property
    def leader_profit(self) -> Real:
        """G*."""

    def leader_gap(self, wholesale_price: Real) -> Real:
        """G* − (a − c)·B(a)."""

    def follower_value(self, wholesale_price: Real) -> Real:
        """V(a)."""


class Tables(NamedTuple):
    """Over the supplier's margin a − c."""

    leader_profit: Real
    leader_gap: table.LookupTable | table.SplitTable
    """Subtracted in float64, so that float32 keeps the digits of a small gap."""
    follower_value: table.LookupTable


class LookedUp(NamedTuple):
    tables: Tables
    cost: Real
    scale: Real = 1.0
    """What the round's features multiply demand by."""

    @property
    def leader_profit(self) -> Real:
        return self.scale * self.tables.leader_profit

    def leader_gap(self, wholesale_price: Real) -> Real:
        return self.scale * self.tables.leader_gap.at(wholesale_price - self.cost)

    def follower_value(self, wholesale_price: Real) -> Real:
        return self.scale * self.tables.follower_value.at(wholesale_price - self.cost)


class Solved(NamedTuple):
    """For a line that features move from round to round, or a market whose numbers are traced."""

    demand: DemandModel
    rule: Rule
    curve: Curve

    def _profit(self, wholesale_price: Real) -> Real:
        return newsvendor.leader_profit(
            self.demand, self.rule, self.curve, wholesale_price, _BISECTIONS
        )

    @property
    def leader_profit(self) -> Real:
        profit = self._profit(computed_once(self.demand.wholesale_price(self.curve, self.rule)))
        return namespace(profit).maximum(profit, 0.0)

    def leader_gap(self, wholesale_price: Real) -> Real:
        return self.leader_profit - self._profit(wholesale_price)

    def follower_value(self, wholesale_price: Real) -> Real:
        """Profit is flat at the best price, so a rough price gives it to many digits."""
        curve, xp = self.curve, namespace(wholesale_price, self.curve.theta0)
        if self.demand is not LINEAR:
            return newsvendor.follower_profit(self.demand, "exact", curve, wholesale_price, 7)
        salvage = curve.costs.salvage
        reach = xp.maximum(curve.choke_price - salvage, TINY)
        shape = LINEAR.shape(curve._replace(theta0=curve.theta1 * reach))
        markup = _exact_markup()(
            shape, xp.sqrt(xp.clip((wholesale_price - salvage) / reach, TINY, 1))
        )
        price = wholesale_price + markup * (curve.choke_price - wholesale_price)
        order = computed_once(newsvendor.order(LINEAR, curve, wholesale_price, price))
        return newsvendor.expected_profit(LINEAR, curve, wholesale_price, price, order)


@cache
def _exact_markup() -> Callable[[Real, Real], Real]:
    """(p − a)/(H − a) of the exact follower, by the line's shape and the root of a/H."""

    def markup(shape: np.ndarray, root: np.ndarray) -> np.ndarray:
        a, curve = np.minimum(root**2, 1 - 1e-6), LINEAR.standard(np.maximum(shape, 1e-9))
        return (np.asarray(LINEAR.exact_price(curve, a, steps=16)) - a) / (1 - a)

    return table.on_unit_square(markup, pieces=128)


def tabulate(
    demand: DemandModel, rule: Rule, curves: Curve, price_max: Real, may_jump: bool = False
) -> Tables:
    """Of many markets, against a follower of `rule`. Inputs have shape (n, 1).

    Where the retailer's price `may_jump` to another peak, the supplier's best is at the brink.
    """
    cost = curves.costs.cost

    def profit(margin: Real) -> Real:
        return newsvendor.leader_profit(demand, rule, curves, cost + margin)

    def value(margin: Real) -> Real:
        # Profit is flat at the best price, so a few bisections give it to many digits.
        return newsvendor.follower_profit(demand, "exact", curves, cost + margin, steps=7)

    def gap(margin: Real) -> Real:
        return best - profit(margin)

    best_margin = best_wholesale_price(demand, rule, curves) - cost
    best, widest = profit(best_margin), price_max - cost
    # The table ends where orders stop, and so holds no kink.
    end = sign_change(lambda x: np.where(profit(x) > 0, 1.0, -1.0), 0 * widest, widest, steps=40)
    end = end * (1 + 1e-9)
    value_end = np.minimum(price_max, demand.price_limit(curves, price_max)) - cost
    return Tables(
        leader_profit=np.asarray(best)[:, 0],
        leader_gap=table.build_split(gap, best_margin, end, pieces=512)
        if may_jump
        else table.build(gap, end, pieces=512),
        follower_value=table.build(value, value_end, pieces=256),
    )


def mean_leader_profit(demand: DemandModel, rule: Rule, curves: Curve, shifts: np.ndarray) -> Real:
    """G* of each of n markets, on average over its row of shifts to θ0."""
    levels = np.sort(shifts).reshape(len(shifts), 64, -1).mean(-1, keepdims=True)
    shifted = demand.shifted(curves.map(lambda column: np.asarray(column)[:, None]), levels)
    best = best_wholesale_price(demand, rule, shifted)
    return np.mean(newsvendor.leader_profit(demand, rule, shifted, best), axis=(1, 2))
