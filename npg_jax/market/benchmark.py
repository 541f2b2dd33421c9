"""The profits under perfect information, against which each round's regret is measured.

Where they are the same in every round, they are tabulated in float64 before play. Where features,
a prior or a drift move the choke price, or the market's numbers are traced, each round solves its
own market.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve, DemandModel, Rule
from npg_jax.market.equilibrium import best_wholesale_price
from npg_jax.market.families import LINEAR
from npg_jax.market.noise import NORMAL
from npg_jax.market.terms import LEAST_MARGIN, Terms
from npg_jax.numerics import table
from npg_jax.numerics.arrays import TINY, Real, computed_once, namespace
from npg_jax.numerics.search import sign_change


class Benchmark(Protocol):
    """What each firm could have earned in one round if both had known demand."""

    @property
    def leader_profit(self) -> Real:
        """The supplier's equilibrium profit, G*."""

    @property
    def integrated_profit(self) -> Real:
        """The most that one firm could expect to earn by both making and selling the goods."""

    def leader_gap(self, wholesale_price: Real) -> Real:
        """Return what the price a would lose against an informed retailer: G* less her profit."""

    def follower_value(self, wholesale_price: Real) -> Real:
        """Return V(a), the most that the retailer can expect to earn at the wholesale price a."""


class BenchmarkTables(NamedTuple):
    """The values of a `Benchmark`. The tables are by the effective price less the cost."""

    leader_profit: Real
    integrated_profit: Real
    leader_gap: table.LookupTable | table.SplitTable | None
    """The gap is subtracted in float64, so that float32 keeps the digits of a small one. It has no
    table under other noise than the paper's, which can give it teeth."""
    follower_value: table.LookupTable | table.SplitTable


class TabulatedBenchmark(NamedTuple):
    """A `Benchmark` that looks its values up."""

    tables: BenchmarkTables
    terms: Terms
    informed_profit: Callable[[Real], Real]
    """The supplier's profit at a wholesale price, for a gap that has no table."""
    scale: Real = 1.0
    """The factor by which the round's features multiply demand."""

    @property
    def leader_profit(self) -> Real:
        """The supplier's equilibrium profit, G*."""
        return self.scale * self.tables.leader_profit

    @property
    def integrated_profit(self) -> Real:
        """The integrated firm's expected profit."""
        return self.scale * self.tables.integrated_profit

    def leader_gap(self, wholesale_price: Real) -> Real:
        """Look up G* less the supplier's profit at this price."""
        if self.tables.leader_gap is None:
            return self.leader_profit - self.informed_profit(wholesale_price)
        return self.scale * self.tables.leader_gap.at(self._margin(wholesale_price))

    def follower_value(self, wholesale_price: Real) -> Real:
        """Look up V(a)."""
        return self.scale * self.tables.follower_value.at(self._margin(wholesale_price))

    def _margin(self, wholesale_price: Real) -> Real:
        return self.terms.effective_price(wholesale_price) - self.terms.cost


class SolvedBenchmark(NamedTuple):
    """A `Benchmark` that solves the round's own curve."""

    demand: DemandModel
    rule: Rule
    curve: Curve
    leader_profit: Real
    """The supplier's equilibrium profit, G*. Several metrics share the one search for it."""

    @classmethod
    def of(cls, demand: DemandModel, rule: Rule, curve: Curve) -> "SolvedBenchmark":
        """Solve a curve for the supplier's equilibrium profit."""
        # Finding the price is costly, and the profit uses it several times.
        price = computed_once(demand.wholesale_price(curve, rule))
        profit = newsvendor.leader_profit(demand, rule, curve, price)
        return cls(demand, rule, curve, namespace(profit).maximum(profit, 0.0))

    @property
    def integrated_profit(self) -> Real:
        """The integrated firm's expected profit, which is solved only if a metric reads it."""
        return newsvendor.integrated_firm(self.demand, self.curve)[2]

    def leader_gap(self, wholesale_price: Real) -> Real:
        """Return G* less the supplier's profit at this price."""
        earned = newsvendor.leader_profit(self.demand, self.rule, self.curve, wholesale_price)
        return self.leader_profit - earned

    def follower_value(self, wholesale_price: Real) -> Real:
        """Return V(a). Profit is flat at the best price, so a table's price gives many digits."""
        curve = self.curve
        if self.demand is not LINEAR or not curve.terms.has_only_costs:
            return newsvendor.follower_profit(self.demand, "exact", curve, wholesale_price)
        price = quick_exact_price(curve, wholesale_price)
        # The order holds a costly quantile, and the profit uses it several times.
        order = computed_once(newsvendor.order(LINEAR, curve, wholesale_price, price))
        return newsvendor.expected_profit(LINEAR, curve, wholesale_price, price, order)


class OfferBenchmark(NamedTuple):
    """A `Benchmark` for a supplier who chooses the contract, or anticipates another retailer."""

    usual: Benchmark
    """The benchmark under the round's contract, which gives V(a) and the integrated profit."""
    leader_profit: Real
    """The profit of the supplier's best offer, G*."""
    informed_profit: Callable[[Real], Real]
    """Her profit at a wholesale price under the round's contract, from an informed retailer."""

    @property
    def integrated_profit(self) -> Real:
        """The integrated firm's expected profit."""
        return self.usual.integrated_profit

    def leader_gap(self, wholesale_price: Real) -> Real:
        """Return G* less the supplier's profit at this price."""
        return self.leader_profit - self.informed_profit(wholesale_price)

    def follower_value(self, wholesale_price: Real) -> Real:
        """Return V(a)."""
        return self.usual.follower_value(wholesale_price)


def quick_exact_price(line: Curve, wholesale_price: Real) -> Real:
    """Look up the exact retailer's price for a line whose only terms are costs."""
    xp = namespace(wholesale_price, line.theta0)
    top = xp.maximum(line.terms.sale_value(line.choke_price), TINY)
    shape = LINEAR.shape(line._replace(theta0=line.theta1 * top))
    root = xp.sqrt(xp.clip(line.terms.overage_cost(wholesale_price) / top, TINY, 1))
    return wholesale_price + _exact_markup()(shape, root) * (line.choke_price - wholesale_price)


@cache
def _exact_markup() -> Callable[[Real, Real], Real]:
    """Tabulate the exact retailer's (p − a)/(H − a) by the line's shape and the root of a/H."""

    def markup(shape: np.ndarray, root: np.ndarray) -> np.ndarray:
        a, curve = np.minimum(root**2, 1 - 1e-6), LINEAR.standard(np.maximum(shape, 1e-9))
        return (np.asarray(LINEAR.exact_price(curve, a, 16)) - a) / (1 - a)

    return table.on_unit_square(markup, pieces=128)


def tabulate(
    demand: DemandModel, rule: Rule, curves: Curve, highest_price: Real, may_jump: bool = False
) -> BenchmarkTables:
    """Tabulate the benchmarks of n markets at once.

    Args:
        demand: The markets' model of demand.
        rule: The rule of the retailer against whom the supplier's regret is measured.
        curves: The markets' curves, whose fields have the shape (n, 1).
        highest_price: The highest retail price of each market, with the shape (n, 1).
        may_jump: Whether the retailer's best price can jump from one peak to another. The
            supplier's best price is then just below the jump, so the table is split there.

    Returns:
        The tables, with the markets along a first axis.
    """
    terms, cost = curves.terms, curves.terms.cost

    def price(margin: Real) -> Real:
        return terms.wholesale_price(cost + margin)

    def profit(margin: Real) -> Real:
        return newsvendor.leader_profit(demand, rule, curves, price(margin))

    def value(margin: Real) -> Real:
        # Profit is flat at the best price, so a few bisections give it to many digits.
        return newsvendor.follower_profit(demand, "exact", curves, price(margin), steps=7)

    def gap(margin: Real) -> Real:
        return best - profit(margin)

    def orders(margin: Real) -> Real:
        retail_price = newsvendor.retail_price(demand, rule, curves, price(margin))
        return np.where(
            newsvendor.order(demand, curves, price(margin), retail_price) > 0, 1.0, -1.0
        )

    best_margin = terms.effective_price(best_wholesale_price(demand, rule, curves)) - cost
    best, widest = profit(best_margin), highest_price - cost
    # The table ends where orders stop, and so holds no kink.
    last_order = sign_change(orders, 0 * widest, widest, steps=40)
    end = last_order * (1 + 1e-9)
    value_end = np.minimum(highest_price, demand.price_limit(curves, highest_price)) - cost
    knot = best_margin if may_jump else None
    if terms.has_only_costs:
        values: table.LookupTable | table.SplitTable = table.build(value, value_end, pieces=256)
    else:
        # Under a penalty or a fixed price, both profits can jump where the retailer's margin ends.
        if terms.fixed_price is not None:
            value_end = widest
        values = table.build_split(
            value, value_end - 3 * LEAST_MARGIN * (cost + value_end), value_end, 512
        )
        drops_at_best = gap(best_margin + 1e-6 * (cost + end)) > 1e-4 * best
        knot = np.where(may_jump | drops_at_best, best_margin, last_order * (1 - 1e-9))
    gaps: table.LookupTable | table.SplitTable | None = None
    if demand.noise is NORMAL:
        gaps = (
            table.build(gap, end, 512) if knot is None else table.build_split(gap, knot, end, 512)
        )
    return BenchmarkTables(
        leader_profit=np.asarray(best)[:, 0],
        integrated_profit=np.asarray(newsvendor.integrated_firm(demand, curves)[2])[:, 0],
        leader_gap=gaps,
        follower_value=values,
    )


def mean_leader_profit(demand: DemandModel, rule: Rule, curves: Curve, shifts: np.ndarray) -> Real:
    """Return G* of each of n markets, averaged over that market's row of shifts to θ0."""
    levels = np.sort(shifts).reshape(len(shifts), 64, -1).mean(-1, keepdims=True)
    shifted = demand.shifted(curves, levels.swapaxes(0, 1))  # The model's own numbers are columns.
    best = best_wholesale_price(demand, rule, shifted)
    return np.mean(newsvendor.leader_profit(demand, rule, shifted, best), axis=(0, 2))
