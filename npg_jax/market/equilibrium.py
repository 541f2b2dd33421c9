"""The Stackelberg equilibrium of a market whose demand both firms know.

`best_wholesale_price` and `solve` search in float64, before play. `quick_wholesale_price` gives the
same price in a few operations, for a supplier who solves her believed market in every round.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from npg_jax.market import newsvendor
from npg_jax.market.demand import RULES, Curve, DemandModel, Family, Rule
from npg_jax.numerics import table
from npg_jax.numerics.arrays import Real, computed_once, namespace, polynomial
from npg_jax.numerics.search import golden_section, maximiser

_GOLDEN_STEPS, _BISECTIONS = 18, 9


def _best_above_cost(
    demand: DemandModel, curves: Curve, value: Callable[[Real], Real], points: int = 33
) -> np.ndarray:
    cost = curves.terms.cost
    reach = np.maximum(demand.price_limit(curves, cost) - cost, 0 * (curves.theta0 + curves.sigma))
    return np.asarray(cost + maximiser(lambda margin: value(cost + margin), reach, points))


def best_wholesale_price(demand: DemandModel, rule: Rule, curves: Curve) -> np.ndarray:
    """Find a* = argmax (a − c)·B(a), for curves whose fields have a last axis of length 1."""
    return _best_above_cost(demand, curves, partial(newsvendor.leader_profit, demand, rule, curves))


@cache
def _best_share(demand: Family, rule: Rule) -> Callable[[Real], Real]:
    """Return a*/H as a function of shape: a polynomial if one fits to 1e-5, and else a table."""

    def share(shape: Real) -> np.ndarray:
        return best_wholesale_price(demand, rule, demand.standard(np.reshape(shape, (-1, 1))))[:, 0]

    shapes = np.linspace(0, 1, 65)
    shares = share(shapes)
    fitted = tuple(np.polyfit(shapes - 0.5, shares, deg=9).tolist())
    if np.allclose(polynomial(fitted, shapes - 0.5), shares, rtol=1e-5, atol=0):
        return lambda shape: polynomial(fitted, shape - 0.5)
    tabulated = table.build(share, np.ones(1), pieces=128)
    # Copies, because JAX remembers the precision in which it first met a NumPy array.
    return lambda shape: table.LookupTable(*map(np.copy, tabulated)).at(shape)


def quick_wholesale_price(demand: Family, rule: Rule, curve: Curve) -> Real:
    """Find the supplier's best price a* in few enough operations to do so in every round.

    Without payments, a*/H depends on the curve's shape alone. With a cost or a salvage value, that
    value is the start of Newton's method, whose derivatives are those of (a − c)·B(a) against a
    riskless retailer. Against an exact one, or with transfers, a golden section searches.
    """
    xp, cost = namespace(*curve[:4]), curve.terms.cost
    if not curve.terms.payments:
        return curve.choke_price * _best_share(demand, rule)(demand.shape(curve))
    price_span = xp.maximum(demand.price_span(curve.choke_price, cost), 0.0)
    if rule == "exact" or curve.terms.has_transfers:
        profit = partial(newsvendor.leader_profit, demand, rule, curve, steps=_BISECTIONS)
        highest = xp.maximum(demand.price_limit(curve, cost), cost)
        return golden_section(profit, cost + 0 * highest, highest, _GOLDEN_STEPS)
    shape = demand.shape(curve._replace(theta0=curve.theta1 * price_span))
    price = cost + price_span * _best_share(demand, rule)(shape)
    for _ in range(demand.newton_steps):
        price = computed_once(price)  # Or each step would compute all the earlier ones again.
        price = xp.clip(
            demand.refined_price(curve, price), cost, cost + 2 * (price - cost) + price_span / 8
        )
    return price


def solve(demand: DemandModel, curve: Curve) -> dict[str, Any]:
    """Solve one market for both rules, with ε_B (2.10), ε̂ (Corollary 3.1) and its efficiency.

    Each field of the curve is an array of one number. The result is what `npg_jax.equilibrium`
    returns.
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
            "leader_profit": _number(newsvendor.leader_profit(demand, rule, curve, wholesale)),
            "follower_profit": _number(follower_profit(rule, wholesale)),
        }

    def shortfall(a: Real) -> Real:
        return follower_profit("exact", a) - follower_profit("riskless", a)

    found = {rule: equilibrium(rule) for rule in RULES}
    worst = _best_above_cost(demand, curve, shortfall, points=129)
    mistake = zero + found["riskless"]["wholesale_price"]
    mistaken = _number(newsvendor.leader_profit(demand, "exact", curve, mistake))
    one_firm = curve._replace(terms=curve.terms.without_transfers())
    integrated = _number(
        newsvendor.follower_profit(demand, "exact", one_firm, zero + curve.terms.cost)
    )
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
