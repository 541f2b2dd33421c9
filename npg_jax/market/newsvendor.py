"""The retailer's problem: what to order, what to charge, and what each firm then expects to earn.

The same functions serve a retailer who knows the true curve and one who acts on a belief. In all of
them `demand` is the model of demand, and `curve` holds its parameters and the terms of trade.

Where stock carries over, the newsvendor's order is the retailer's *base stock*: the amount that he
wants to have for sale, with what he kept. The profits here are then means over the long run, in
which he has the same amount for sale in every round.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from npg_jax.market.counts import rounded_under_counts
from npg_jax.market.demand import Curve, DemandModel, Rule
from npg_jax.market.terms import RATIO_CLIP
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, Real, computed_once, namespace
from npg_jax.numerics.search import secant_root, sign_change


def order(
    demand: DemandModel, curve: Curve, wholesale_price: Real, price: Real, risk: Real | None = None
) -> Real:
    """Return the order that maximises the retailer's expected profit at a given retail price.

    This is equation (2.16): mean demand plus a safety stock that the critical ratio sets.

    Args:
        demand: The model of demand.
        curve: The curve that the retailer believes in, and the terms of trade.
        wholesale_price: What he pays for a unit.
        price: What he will charge for it.
        risk: A share η, if he maximises only his mean profit over the worst η of outcomes.

    Returns:
        The order of a retailer who has no stock. It is zero if he has no margin.
    """
    if risk is None:
        z = -normal.quantile(curve.terms.stockout_chance(wholesale_price, price))
        quantile = demand.at_noise(curve, price, z)
    else:
        quantile = _cautious_order(demand, curve, wholesale_price, price, risk)
    xp = namespace(quantile)
    return xp.where(curve.terms.has_margin(wholesale_price, price), xp.maximum(quantile, 0.0), 0.0)


def _cautious_order(
    demand: DemandModel, curve: Curve, wholesale_price: Real, price: Real, risk: Real
) -> Real:
    """Return the order of the best conditional value at risk (Gotoh and Takano, 2007).

    The worst outcomes are the lowest demands and, under a penalty, also the highest. The order is
    then a weighted mean of the two quantiles at which those outcomes begin.
    """
    terms = curve.terms
    stockout = terms.stockout_chance(wholesale_price, price)
    xp = namespace(stockout, risk, *curve[:4])

    def at_tail(share: Real, side: int) -> Real:
        """Return the demand that has the chance η·share below it (side −1) or above it (side 1)."""
        z = -side * normal.quantile(xp.maximum(risk * share, RATIO_CLIP))
        return xp.maximum(demand.at_noise(curve, price, z), 0.0)

    low = at_tail(1 - stockout, side=-1)
    if not terms.has_shortage:
        return low
    weight = terms.shortage / xp.maximum(terms.mismatch_cost(wholesale_price, price), TINY)
    return rounded_under_counts(
        demand.noise, low + xp.minimum(weight, 1.0) * (at_tail(stockout, side=1) - low)
    )


def mean_order(demand: DemandModel, curve: Curve, price: Real, base_stock: Real) -> Real:
    """Return B, what the retailer buys in the mean round if he orders up to this base stock."""
    if not curve.terms.has_stock:  # He then buys it all, and the costly expectation is skipped.
        return base_stock
    return curve.terms.in_long_run(base_stock, demand.expected_sales(curve, price, base_stock))[0]


def retail_price(
    demand: DemandModel, rule: Rule, curve: Curve, wholesale_price: Real, steps: int = 24
) -> Real:
    """Return the price of a retailer who follows `rule`. `steps` is for `exact_price`."""
    if curve.terms.fixed_price is not None:
        return curve.terms.retail_price(wholesale_price)
    if rule == "riskless":
        return demand.riskless_price(curve, wholesale_price)
    return demand.exact_price(curve, wholesale_price, steps)


def expected_profit(
    demand: DemandModel, curve: Curve, wholesale_price: Real, price: Real, quantity: Real
) -> Real:
    """Return the retailer's expected profit (2.15) if he offers `quantity` units at `price`."""
    sales = demand.expected_sales(curve, price, quantity)
    unmet = demand.expected_demand(curve, price) - sales if curve.terms.has_shortage else 0.0
    bought, stock = curve.terms.in_long_run(quantity, sales)
    return curve.terms.follower_profit(wholesale_price, price, bought, sales, unmet, stock)


def profit_at_price(demand: DemandModel, curve: Curve, wholesale_price: Real, price: Real) -> Real:
    """Return the retailer's expected profit if he charges `price` and places his best order."""
    quantity = order(demand, curve, wholesale_price, price)
    return expected_profit(demand, curve, wholesale_price, price, quantity)


def expected_leader_profit(
    demand: DemandModel, curve: Curve, wholesale_price: Real, price: Real, quantity: Real
) -> Real:
    """Return the supplier's expected profit if the retailer offers `quantity` units at `price`.

    Without transfers or stock she is paid for them all whatever is sold, so the costly expectation
    is skipped.
    """
    terms = curve.terms
    needs_sales = terms.has_transfers or terms.has_stock
    sales = demand.expected_sales(curve, price, quantity) if needs_sales else quantity
    bought, stock = terms.in_long_run(quantity, sales)
    return terms.leader_profit(wholesale_price, price, bought, sales, stock)


def leader_profit(
    demand: DemandModel, rule: Rule, curve: Curve, wholesale_price: Real, risk: Real | None = None
) -> Real:
    """Return the supplier's expected profit from a retailer who has this `rule` and `risk`.

    Without transfers it is (a − c)·B(a), where B(a) is his mean order.
    """
    price = retail_price(demand, rule, curve, wholesale_price)
    quantity = order(demand, curve, wholesale_price, price, risk)
    return expected_leader_profit(demand, curve, wholesale_price, price, quantity)


def follower_profit(
    demand: DemandModel, rule: Rule, curve: Curve, wholesale_price: Real, steps: int = 24
) -> Real:
    """Return the expected profit of a retailer who follows `rule`. The exact one's is V(a)."""
    price = retail_price(demand, rule, curve, wholesale_price, steps)
    return profit_at_price(demand, curve, wholesale_price, price)


def integrated_firm(demand: DemandModel, curve: Curve) -> tuple[Real, Real, Real]:
    """Return the best price, order and expected profit of one firm that makes and sells."""
    one_firm = curve._replace(terms=curve.terms.without_transfers())
    cost = curve.terms.cost + 0 * curve.theta0
    price = computed_once(retail_price(demand, "exact", one_firm, cost))
    quantity = computed_once(order(demand, one_firm, cost, price))
    return price, quantity, expected_profit(demand, one_firm, cost, price, quantity)


def highest_effective_price(demand: DemandModel, curve: Curve) -> Real:
    """Return the end of the range of effective prices in which the supplier's best one lies."""
    terms = curve.terms
    if terms.fixed_price is not None:
        return terms.fixed_price
    return demand.price_limit(curve, terms.wholesale_price(terms.cost))


def balanced_price(
    demand: DemandModel,
    margins: Callable[[Real, Real], tuple[Real, Real]],
    curve: Curve,
    wholesale_price: Real,
    bisections: int,
    secant_steps: int,
) -> Real:
    """Find the exact retailer's price, at which a small rise would gain as much as it would lose.

    Under a penalty his highest price can be better still, since it leaves the least demand to turn
    away.

    Args:
        demand: The model of demand.
        margins: A function from a price and its stockout chance to the gain and the loss. Both are
            positive, and the gain is the larger below his best price.
        curve: The curve that the retailer believes in, and the terms of trade.
        wholesale_price: What he pays for a unit.
        bisections: The steps of the search before play, which is under NumPy.
        secant_steps: The steps of the quicker search in a round, which is under JAX.

    Returns:
        The retail price.
    """
    terms, limit = curve.terms, demand.price_limit(curve, wholesale_price)
    xp = namespace(*curve[:4], wholesale_price)
    floor = xp.minimum(terms.effective_price(wholesale_price), limit)

    def slope(price: Real) -> Real:
        gain, loss = margins(price, terms.stockout_chance(wholesale_price, price))
        # Over their sum, the difference is close to a straight line, which suits the secant.
        return gain - loss if xp is np else (gain - loss) / xp.maximum(gain + loss, TINY)

    if xp is np:
        peak = sign_change(slope, floor, limit, bisections)
    else:
        guess = demand.riskless_price(curve, wholesale_price) + 0 * (curve.theta1 + curve.sigma)
        peak = secant_root(slope, floor, limit, guess, secant_steps + terms.has_shortage)
    if not terms.has_shortage:
        return peak
    profit = partial(profit_at_price, demand, curve, wholesale_price)
    return xp.where((terms.shortage > 0) & (profit(limit) > profit(peak)), limit, peak)


def safety_factor(
    curve: Curve, wholesale_price: Real, price: Real, pass_through: Real
) -> tuple[Real, Real, Real]:
    """Return the normal quantile z of a riskless retailer's order, and its two derivatives in a.

    `pass_through` is how much his `price` rises when the wholesale price a rises by 1. The terms
    must have only a cost and a salvage value.
    """
    chance = curve.terms.stockout_chance(wholesale_price, price)
    # The quantile and the density are costly, and Newton's step uses each several times.
    z = computed_once(-normal.quantile(chance))
    per_price = 1 / namespace(price).maximum(curve.terms.sale_value(price), 1e-9)
    first = computed_once((pass_through * chance - 1) * per_price / normal.density(z))
    return z, first, z * first * first - 2 * pass_through * first * per_price
