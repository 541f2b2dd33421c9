"""The perfect-information profits against which regret is measured."""

from typing import NamedTuple

import numpy as np

from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve, DemandModel, Rule
from npg_jax.market.equilibrium import best_wholesale_price
from npg_jax.numerics import table
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.search import sign_change


class Benchmark(NamedTuple):
    leader_profit: Real
    """G*."""
    leader_gap: table.Table | table.Split
    """G* − a·B(a). Subtracted in float64, so that float32 keeps the digits of a small gap."""
    follower_value: table.Table
    """V(a)."""


def benchmarks(
    demand: DemandModel, rule: Rule, curves: Curve, price_max: Real, may_jump: bool = False
) -> Benchmark:
    """Benchmarks of many markets, against a follower of `rule`. Inputs have shape (n, 1).

    Where the retailer's price `may_jump` to another peak, the supplier's best is at the brink.
    """

    def last_trade(rule: Rule) -> Real:
        """The wholesale price at which orders stop. Tables end there, and so hold no kink."""

        def trades(a: Real) -> Real:
            return np.where(newsvendor.leader_profit(demand, rule, curves, a) > 0, 1.0, -1.0)

        return sign_change(trades, np.zeros_like(price_max), price_max, steps=40)

    def gap(a: Real) -> Real:
        return best - newsvendor.leader_profit(demand, rule, curves, a)

    def value(a: Real) -> Real:
        # Profit is flat at the best price, so a few bisections give it to many digits.
        return newsvendor.follower_profit(demand, "exact", curves, a, steps=7)

    best_price = best_wholesale_price(demand, rule, curves)
    best = newsvendor.leader_profit(demand, rule, curves, best_price)
    value_end = np.minimum(price_max, demand.price_limit(curves, price_max))
    gap_end = last_trade(rule) * (1 + 1e-9)
    return Benchmark(
        leader_profit=np.asarray(best)[:, 0],
        leader_gap=table.build_split(gap, best_price, gap_end, pieces=512)
        if may_jump
        else table.build(gap, gap_end, pieces=512),
        follower_value=table.build(value, value_end, pieces=256),
    )
