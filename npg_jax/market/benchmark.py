"""The perfect-information profits against which regret is measured."""

from typing import NamedTuple

import numpy as np

from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve, Demand
from npg_jax.market.equilibrium import best_wholesale_price
from npg_jax.market.newsvendor import Rule
from npg_jax.numerics import table
from npg_jax.numerics.arrays import Array
from npg_jax.numerics.search import sign_change


class Benchmark(NamedTuple):
    leader_profit: Array
    """G*."""
    leader_gap: table.Table
    """G* − a·B(a). Subtracted in float64, so that float32 keeps the digits of a small gap."""
    follower_value: table.Table
    """V(a)."""


def benchmarks(demand: Demand, rule: Rule, curves: Curve, price_max: Array) -> Benchmark:
    """Benchmarks of many markets, against a follower of `rule`. Inputs have shape (n, 1)."""

    def last_trade(rule: Rule) -> Array:
        """The wholesale price at which orders stop. Tables end there, and so hold no kink."""

        def trades(a: Array) -> Array:
            return np.where(newsvendor.leader_profit(demand, rule, curves, a) > 0, 1.0, -1.0)

        return sign_change(trades, np.zeros_like(price_max), price_max, steps=40)

    def gap(a: Array) -> Array:
        return best - newsvendor.leader_profit(demand, rule, curves, a)

    def value(a: Array) -> Array:
        # Profit is flat at the best price, so a few bisections give it to many digits.
        return newsvendor.follower_profit(demand, "exact", curves, a, steps=7)

    best_price = best_wholesale_price(demand, rule, curves)
    best = newsvendor.leader_profit(demand, rule, curves, best_price)
    value_end = np.minimum(price_max, demand.price_limit(curves, price_max))
    return Benchmark(
        leader_profit=best[:, 0],
        leader_gap=table.build(gap, last_trade(rule) * (1 + 1e-9), pieces=512),
        follower_value=table.build(value, value_end, pieces=256),
    )
