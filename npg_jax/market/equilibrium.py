"""Stackelberg equilibria under perfect information, solved in float64 on the host."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve, Demand
from npg_jax.market.newsvendor import Rule
from npg_jax.numerics import table
from npg_jax.numerics.arrays import Array, polynomial
from npg_jax.numerics.search import maximiser


def best_wholesale_price(demand: Demand, rule: Rule, curves: Curve) -> Array:
    """a* = argmax a·B(a), for curves whose fields have a last axis of length 1."""
    reach = demand.price_limit(curves, 0.0) + np.zeros_like(curves.theta0 + curves.sigma)
    return maximiser(partial(newsvendor.leader_profit, demand, rule, curves), reach)


@cache
def _best_share(demand: Demand, rule: Rule) -> Callable[[Array], Array]:
    """a*/H as a function of shape: a polynomial where one fits to 1e-5, and a table where not."""

    def share(shape: Array) -> Array:
        return best_wholesale_price(demand, rule, demand.standard(shape[:, None]))[:, 0]

    shapes = np.linspace(0, 1, 65)
    shares = share(shapes)
    fitted = tuple(np.polyfit(shapes - 0.5, shares, deg=9).tolist())
    if np.allclose(polynomial(fitted, shapes - 0.5), shares, rtol=1e-5, atol=0):
        return lambda shape: polynomial(fitted, shape - 0.5)
    tabulated = table.build(share, np.ones(1), pieces=128)
    # Copies, because JAX remembers the precision in which it first met a NumPy array.
    return lambda shape: table.look_up(table.Table(*map(np.copy, tabulated)), shape)


def quick_wholesale_price(demand: Demand, rule: Rule, curve: Curve) -> Array:
    """a* in a few operations, for use in the round: a*/H depends on the curve's shape alone."""
    return curve.choke_price * _best_share(demand, rule)(demand.shape(curve))


def solve(demand: Demand, theta0: float, theta1: float, sigma: float) -> dict[str, Any]:
    """Both equilibria of one market, ε_B (2.10), ε̂ (Corollary 3.1) and channel efficiency."""
    curve = demand.curve(*np.array([[theta0], [theta1], [sigma]], float))
    follower_profit = partial(newsvendor.follower_profit, demand, curve=curve)

    def equilibrium(rule: Rule) -> dict[str, float]:
        wholesale = best_wholesale_price(demand, rule, curve)
        price = newsvendor.retail_price(demand, rule, curve, wholesale)
        order = newsvendor.order(demand, curve, wholesale, price)
        return {
            "wholesale_price": wholesale.item(),
            "retail_price": price.item(),
            "order": order.item(),
            "leader_profit": (wholesale * order).item(),
            "follower_profit": follower_profit(rule, wholesale_price=wholesale).item(),
        }

    def shortfall(a: Array) -> Array:
        exact, riskless = (follower_profit(r, wholesale_price=a) for r in ("exact", "riskless"))
        return exact - riskless

    riskless, exact = equilibrium("riskless"), equilibrium("exact")
    worst = maximiser(shortfall, demand.price_limit(curve, 0.0), points=129)
    mistaken = newsvendor.leader_profit(demand, "exact", curve, riskless["wholesale_price"])
    integrated = follower_profit("exact", wholesale_price=0.0).item()
    return {
        "riskless": riskless,
        "exact": exact,
        "choke_price": curve.choke_price.item(),
        "epsilon_B": max(shortfall(worst).item(), 0.0),
        "epsilon_hat": max(exact["leader_profit"] - mistaken.item(), 0.0),
        "integrated_profit": integrated,
        "channel_efficiency": {
            rule: (found["leader_profit"] + found["follower_profit"]) / integrated
            for rule, found in (("riskless", riskless), ("exact", exact))
        },
    }
