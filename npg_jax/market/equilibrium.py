"""Stackelberg equilibria under perfect information, solved in float64 on the host."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from npg_jax.market import newsvendor
from npg_jax.market.demand import RULES, Curve, DemandModel, Family, Rule
from npg_jax.numerics import table
from npg_jax.numerics.arrays import Real, polynomial
from npg_jax.numerics.search import maximiser


def best_wholesale_price(demand: DemandModel, rule: Rule, curves: Curve) -> np.ndarray:
    """a* = argmax a·B(a), for curves whose fields have a last axis of length 1."""
    reach = demand.price_limit(curves, 0.0) + np.zeros_like(curves.theta0 + curves.sigma)
    return maximiser(partial(newsvendor.leader_profit, demand, rule, curves), reach)


@cache
def _best_share(demand: Family, rule: Rule) -> Callable[[Real], Real]:
    """a*/H as a function of shape: a polynomial where one fits to 1e-5, and a table where not."""

    def share(shape: Real) -> np.ndarray:
        return best_wholesale_price(demand, rule, demand.standard(np.reshape(shape, (-1, 1))))[:, 0]

    shapes = np.linspace(0, 1, 65)
    shares = share(shapes)
    fitted = tuple(np.polyfit(shapes - 0.5, shares, deg=9).tolist())
    if np.allclose(polynomial(fitted, shapes - 0.5), shares, rtol=1e-5, atol=0):
        return lambda shape: polynomial(fitted, shape - 0.5)
    tabulated = table.build(share, np.ones(1), pieces=128)
    # Copies, because JAX remembers the precision in which it first met a NumPy array.
    return lambda shape: table.Table(*map(np.copy, tabulated)).at(shape)


def quick_wholesale_price(demand: Family, rule: Rule, curve: Curve) -> Real:
    """a* in a few operations, for use in the round: a*/H depends on the curve's shape alone."""
    return curve.choke_price * _best_share(demand, rule)(demand.shape(curve))


def solve(demand: DemandModel, curve: Curve) -> dict[str, Any]:
    """Both equilibria of one market, ε_B (2.10), ε̂ (Corollary 3.1) and channel efficiency.

    The curve's fields are arrays of one number.
    """
    zero = np.zeros_like(curve.theta0)

    def follower_profit(rule: Rule, wholesale_price: Real) -> Real:
        return newsvendor.follower_profit(demand, rule, curve, wholesale_price)

    def equilibrium(rule: Rule) -> dict[str, float]:
        wholesale = best_wholesale_price(demand, rule, curve)
        price = newsvendor.retail_price(demand, rule, curve, wholesale)
        order = newsvendor.order(demand, curve, wholesale, price)
        return {
            "wholesale_price": _number(wholesale),
            "retail_price": _number(price),
            "order": _number(order),
            "leader_profit": _number(wholesale * order),
            "follower_profit": _number(follower_profit(rule, wholesale)),
        }

    def shortfall(a: Real) -> Real:
        return follower_profit("exact", a) - follower_profit("riskless", a)

    found = {rule: equilibrium(rule) for rule in RULES}
    worst = maximiser(shortfall, demand.price_limit(curve, zero), points=129)
    mistake = zero + found["riskless"]["wholesale_price"]
    mistaken = _number(newsvendor.leader_profit(demand, "exact", curve, mistake))
    integrated = _number(follower_profit("exact", zero))
    return {
        "riskless": found["riskless"],
        "exact": found["exact"],
        "choke_price": _number(curve.choke_price),
        "epsilon_B": max(_number(shortfall(worst)), 0.0),
        "epsilon_hat": max(found["exact"]["leader_profit"] - mistaken, 0.0),
        "integrated_profit": integrated,
        "channel_efficiency": {
            rule: (profits["leader_profit"] + profits["follower_profit"]) / integrated
            for rule, profits in found.items()
        },
    }


def _number(value: Real) -> float:
    return np.asarray(value).item()
