"""The Stackelberg equilibrium of a market whose demand both firms know.

`best_wholesale_price` and `solve` search in float64, before play. `quick_wholesale_price` gives the
same price in a few operations, for a supplier who solves her believed market in every round.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from npg_jax.market import newsvendor
from npg_jax.market.contract_price import newton_price
from npg_jax.market.demand import RULES, Curve, DemandModel, Family, Rule
from npg_jax.market.noise import NORMAL, Noise
from npg_jax.market.scenario import TRANSFERS
from npg_jax.numerics import table
from npg_jax.numerics.arrays import TINY, Real, computed_once, namespace, polynomial, traced_once
from npg_jax.numerics.search import highest_of_many, maximiser, surveyed_peak

# Under a penalty the exact retailer's price can jump to the choke price, and her profit with it.
_SURVEYED_PRICES, _SURVEYED_UNDER_PENALTY = 7, 25
TIE = 1e-6
"""The supplier offers the earlier of two contracts whose profits are within this share."""
_JUST_SHORT = 1e-5  # A share of the price. It is far enough for float32 to tell the two apart.


def highest_trading_price(demand: DemandModel, curve: Curve) -> Real:
    """Return the highest effective price that the supplier need consider.

    Under a penalty or a fixed price, her profit can rise until the retailer has no margin left, and
    then drop to zero. It has no maximum in that case, so her price is taken to stop just short.
    """
    highest = newsvendor.highest_effective_price(demand, curve)
    return highest if curve.terms.has_only_costs else highest * (1 - _JUST_SHORT)


def _best_above_cost(
    demand: DemandModel, curves: Curve, value: Callable[[Real], Real], search: Callable[..., Real]
) -> np.ndarray:
    """Find the wholesale price of the highest value, among effective prices above the cost."""
    cost, price = curves.terms.cost, curves.terms.wholesale_price
    nothing = 0 * (curves.theta0 + curves.sigma)
    reach = np.maximum(highest_trading_price(demand, curves) - cost, nothing)
    return np.asarray(price(cost + search(lambda x: value(price(cost + x)), reach)))


def best_wholesale_price(
    demand: DemandModel, rule: Rule, curves: Curve, risk: float | None = None
) -> np.ndarray:
    """Find the supplier's best price a*, for curves whose fields have a last axis of length 1."""
    profit = partial(newsvendor.leader_profit, demand, rule, curves, risk=risk)
    if demand.noise is not NORMAL:  # Counts give her profit teeth, and residuals give it ripples.
        return _best_above_cost(demand, curves, profit, highest_of_many)
    # A contract can give her profit a second peak, so the first grid must be finer.
    points = 33 if curves.terms.has_only_costs else 129
    return _best_above_cost(demand, curves, profit, partial(maximiser, points=points))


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


@traced_once(0, 1)
def quick_wholesale_price(demand: Family, rule: Rule, curve: Curve) -> Real:
    """Find the supplier's best price a* in few enough operations to do so in every round.

    Without payments, a*/H depends on the curve's shape alone. With any, a search finds it against
    an exact retailer. Against a riskless one, with only a cost and a salvage value, that share is
    the start of Newton's method on (a − c)·B(a). Any further terms have a method of their own.
    """
    xp, cost = namespace(*curve[:4]), curve.terms.cost
    if not curve.terms.payments:
        return curve.choke_price * _best_share(demand, rule)(demand.shape(curve))
    if not curve.terms.has_only_costs or rule == "exact":
        return _searched_price(demand, rule, curve)
    price_span = xp.maximum(demand.price_span(curve.choke_price, cost), 0.0)
    shape = demand.shape(curve._replace(theta0=curve.theta1 * price_span))
    price = cost + price_span * _best_share(demand, rule)(shape)
    for _ in range(demand.newton_steps):
        price = computed_once(price)  # Or each step would compute all the earlier ones again.
        price = xp.clip(
            demand.refined_price(curve, price), cost, cost + 2 * (price - cost) + price_span / 8
        )
    return price


def _price_range(demand: DemandModel, curve: Curve) -> tuple[Real, Real, Real]:
    """Return the lowest and highest wholesale price, and the distance of their effective prices."""
    terms, xp = curve.terms, namespace(*curve[:4])
    width = xp.maximum(highest_trading_price(demand, curve) - terms.cost, 0 * curve.theta0)
    lowest, highest = (terms.wholesale_price(terms.cost + x * width) for x in (0, 1))
    return lowest, highest, width


def surveyed_wholesale_price(demand: DemandModel, rule: Rule, curve: Curve) -> Real:
    """Find a* by comparing profits alone, which serves any retailer and any smooth noise."""

    def profit(given: tuple[Noise | None, Curve], price: Real) -> Real:
        model = demand if given[0] is None else demand.with_noise(given[0])
        return newsvendor.leader_profit(model, rule, given[1], price)

    lowest, highest, _ = _price_range(demand, curve)
    can_jump = rule == "exact" and curve.terms.has_shortage
    points = _SURVEYED_UNDER_PENALTY if can_jump else _SURVEYED_PRICES
    # The noise may hold traced tables, and `jax.grad` passes only through what a search is given.
    given = None if demand.noise is NORMAL else demand.noise, curve
    return surveyed_peak(profit, given, lowest, highest + 0 * curve.sigma, points)


def _searched_price(demand: Family, rule: Rule, curve: Curve) -> Real:
    """Find a* against an exact retailer, or under any terms beyond the costs."""
    terms, xp = curve.terms, namespace(*curve[:4])
    if rule == "exact" and terms.fixed_price is None:
        return surveyed_wholesale_price(demand, rule, curve)
    _, highest, width = _price_range(demand, curve)
    profit = partial(newsvendor.leader_profit, demand, rule)
    guess = _first_guess(demand, curve, xp.maximum(width, TINY))
    peak = computed_once(newton_price(demand, curve, highest, guess))
    if not terms.has_shortage:
        return peak
    # To avoid the penalty the retailer orders at any margin, which can make a second peak there.
    return computed_once(xp.where(profit(curve, highest) > profit(curve, peak), highest, peak))


def _first_guess(demand: Family, curve: Curve, width: Real) -> Real:
    """Guess how far a* lies into its range of effective prices, as a share of the range's width."""
    terms, kept = curve.terms, 1 - curve.terms.revenue_share
    if terms.fixed_price is not None:  # The less noise there is, the more the supplier can ask.
        mean = demand.mean(curve, terms.fixed_price)
        low, high = (demand.at_noise(curve, terms.fixed_price, z) for z in (-0.5, 0.5))
        return kept * mean / (kept * mean + high - low + TINY)
    # This is the best price with no contract, lowered as revenue sharing lowers it when σ is 0.
    price_span = demand.price_span(curve.choke_price, terms.cost)
    price_span = namespace(price_span).maximum(price_span, 0.0)
    shape = demand.shape(curve._replace(theta0=curve.theta1 * price_span))
    lowered = kept if demand.features_only_scale else 2 * kept / (1 + kept)
    return lowered * _best_share(demand, "riskless")(shape) * price_span / width


def solve(demand: DemandModel, curve: Curve, risk: float | None = None) -> dict[str, Any]:
    """Solve one market for both rules, with ε_B (2.10), ε̂ (Corollary 3.1) and its efficiency.

    Each field of the curve is an array of one number. The result is what `npg_jax.equilibrium`
    returns. The efficiency is None if even a single firm would make no profit. `risk` changes the
    retailer's order, but not ε_B or the single firm.
    """
    zero = np.zeros_like(curve.theta0)

    def follower_profit(rule: Rule, wholesale_price: Real) -> Real:
        return newsvendor.follower_profit(demand, rule, curve, wholesale_price)

    def shortfall(a: Real) -> Real:
        return follower_profit("exact", a) - follower_profit("riskless", a)

    found: dict[str, dict[str, float]] = {
        rule: outcome(demand, rule, curve, best_wholesale_price(demand, rule, curve, risk), risk)
        for rule in RULES
    }
    worst = _best_above_cost(demand, curve, shortfall, partial(maximiser, points=129))
    mistake = zero + found["riskless"]["wholesale_price"]
    mistaken = _number(newsvendor.leader_profit(demand, "exact", curve, mistake, risk))
    return {
        **found,
        "choke_price": _number(curve.choke_price),
        "epsilon_B": max(_number(shortfall(worst)), 0.0),
        "epsilon_hat": max(found["exact"]["leader_profit"] - mistaken, 0.0),
        **beside_one_firm(demand, curve, found),
    }


def outcome(
    demand: DemandModel, rule: Rule, curve: Curve, wholesale_price: Real, risk: float | None = None
) -> dict[str, float]:
    """Return the prices, the order and both expected profits of one market at a wholesale price."""
    price = newsvendor.retail_price(demand, rule, curve, wholesale_price)
    base_stock = newsvendor.order(demand, curve, wholesale_price, price, risk)
    played = demand, curve, wholesale_price, price, base_stock
    return {
        "wholesale_price": _number(wholesale_price),
        "retail_price": _number(price),
        "order": _number(newsvendor.mean_order(demand, curve, price, base_stock)),
        "leader_profit": _number(newsvendor.expected_leader_profit(*played)),
        "follower_profit": _number(newsvendor.expected_profit(*played)),
        **_of_stock(curve, base_stock),
    }


def beside_one_firm(
    demand: DemandModel, curve: Curve, outcomes: Mapping[str, Mapping[str, float]]
) -> dict[str, Any]:
    """Solve one market for the integrated firm, and give the efficiency of each outcome."""
    price, base_stock, profit = newsvendor.integrated_firm(demand, curve)
    order, integrated = newsvendor.mean_order(demand, curve, price, base_stock), _number(profit)
    one_firm = {"retail_price": _number(price), "order": _number(order), "profit": integrated}
    chain = {name: x["leader_profit"] + x["follower_profit"] for name, x in outcomes.items()}
    return {
        "integrated_profit": integrated,
        "integrated": one_firm | _of_stock(curve, base_stock),
        "channel_efficiency": {
            name: profit / integrated if integrated > 0 else None for name, profit in chain.items()
        },
    }


def _of_stock(curve: Curve, base_stock: Real) -> dict[str, float]:
    # Other markets get no further key, because programs may unpack the values by position.
    return {"base_stock": _number(base_stock)} if curve.terms.has_holding else {}


def solve_menu(
    markets: Sequence[tuple[DemandModel, Curve]], risk: float | None = None
) -> dict[str, Any]:
    """Do what `solve` does for one market under each contract, and let the supplier choose.

    Each equilibrium also has the contract that she offers. ε_B and ε̂ are those under the contract
    that she offers to the riskless retailer.
    """
    each = [solve(demand, curve, risk) for demand, curve in markets]

    def choice(rule: Rule) -> int:
        profits = np.array([solved[rule]["leader_profit"] for solved in each])
        return int(np.argmax(profits >= profits.max() - TIE * abs(profits.max())))

    chosen = {rule: choice(rule) for rule in RULES}
    found: dict[str, Any] = dict(each[chosen["riskless"]], channel_efficiency={})
    for rule, index in chosen.items():
        solved, (_, curve) = each[index], markets[index]
        found[rule] = solved[rule] | {key: _number(getattr(curve.terms, key)) for key in TRANSFERS}
        found["channel_efficiency"][rule] = solved["channel_efficiency"][rule]
    return found


def _number(value: Real) -> float:
    return np.asarray(value).item()
