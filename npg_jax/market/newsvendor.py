"""The retailer's problem: what to order, what to charge, and what that earns."""

from collections.abc import Callable

from npg_jax.market.demand import Curve, DemandModel, Rule
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, Real, namespace
from npg_jax.numerics.search import sign_change

RATIO_CLIP = 1e-6


def _cost_ratio(wholesale_price: Real, price: Real) -> Real:
    """a/p, clipped so that a free good gives a finite order."""
    xp = namespace(wholesale_price, price)
    return xp.clip(wholesale_price / xp.maximum(price, TINY), RATIO_CLIP, 1 - RATIO_CLIP)


def order(demand: DemandModel, curve: Curve, wholesale_price: Real, price: Real) -> Real:
    """The newsvendor order (2.16): the 1 − a/p quantile of demand."""
    quantile = demand.at_noise(curve, price, -normal.quantile(_cost_ratio(wholesale_price, price)))
    xp = namespace(quantile)
    return xp.where(price > wholesale_price, xp.maximum(quantile, 0.0), 0.0)


def expected_profit(
    demand: DemandModel, curve: Curve, wholesale_price: Real, price: Real, quantity: Real
) -> Real:
    """The retailer's expected profit (2.15) from ordering `quantity`."""
    return price * demand.expected_sales(curve, price, quantity) - wholesale_price * quantity


def retail_price(
    demand: DemandModel, rule: Rule, curve: Curve, wholesale_price: Real, steps: int = 24
) -> Real:
    """The price of a retailer who follows `rule`. The exact one takes `steps` bisections."""
    if rule == "riskless":
        return demand.riskless_price(curve, wholesale_price)
    return demand.exact_price(curve, wholesale_price, steps)


def bisected_price(
    demand: DemandModel,
    slope: Callable[[Real, Real], Real],
    curve: Curve,
    wholesale_price: Real,
    steps: int,
) -> Real:
    """The exact price, where `slope(p, a/p)` is positive below it and negative above."""
    limit = demand.price_limit(curve, wholesale_price)
    floor = namespace(limit, wholesale_price).minimum(wholesale_price, limit)
    return sign_change(lambda p: slope(p, _cost_ratio(wholesale_price, p)), floor, limit, steps)


def leader_profit(demand: DemandModel, rule: Rule, curve: Curve, wholesale_price: Real) -> Real:
    """a·B(a): what the supplier earns from a retailer who holds `curve` and follows `rule`."""
    price = retail_price(demand, rule, curve, wholesale_price)
    return wholesale_price * order(demand, curve, wholesale_price, price)


def follower_profit(
    demand: DemandModel, rule: Rule, curve: Curve, wholesale_price: Real, steps: int = 24
) -> Real:
    """What a retailer who knows `curve` expects to earn. Under the exact rule this is V(a)."""
    price = retail_price(demand, rule, curve, wholesale_price, steps)
    quantity = order(demand, curve, wholesale_price, price)
    return expected_profit(demand, curve, wholesale_price, price, quantity)
