"""The retailer's problem: what to order, what to charge, and what that earns."""

from collections.abc import Callable

from npg_jax.market.demand import Curve, DemandModel, Rule
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, Real, computed_once, namespace
from npg_jax.numerics.search import sign_change

RATIO_CLIP = 1e-6


def _cost_ratio(curve: Curve, wholesale_price: Real, price: Real) -> Real:
    """(a − s)/(p − s), clipped so that a free good gives a finite order."""
    xp, salvage = namespace(wholesale_price, price), curve.costs.salvage
    ratio = (wholesale_price - salvage) / xp.maximum(price - salvage, TINY)
    return xp.clip(ratio, RATIO_CLIP, 1 - RATIO_CLIP)


def order(demand: DemandModel, curve: Curve, wholesale_price: Real, price: Real) -> Real:
    """The newsvendor order (2.16): the quantile of demand at one less the cost ratio."""
    z = -normal.quantile(_cost_ratio(curve, wholesale_price, price))
    quantile = demand.at_noise(curve, price, z)
    xp = namespace(quantile)
    return xp.where(price > wholesale_price, xp.maximum(quantile, 0.0), 0.0)


def safety_factor(
    demand: DemandModel, curve: Curve, wholesale_price: Real, pass_through: float
) -> tuple[Real, Real, Real]:
    """The z of a riskless follower's order, and its two derivatives in a, given dp/da."""
    price = demand.riskless_price(curve, wholesale_price)
    ratio = _cost_ratio(curve, wholesale_price, price)
    z = computed_once(-normal.quantile(ratio))
    per_price = 1 / namespace(price).maximum(price - curve.costs.salvage, 1e-9)
    rise = computed_once((pass_through * ratio - 1) * per_price / normal.density(z))
    return z, rise, z * rise * rise - 2 * pass_through * rise * per_price


def expected_profit(
    demand: DemandModel, curve: Curve, wholesale_price: Real, price: Real, quantity: Real
) -> Real:
    """The retailer's expected profit (2.15) from ordering `quantity`."""
    sales, salvage = demand.expected_sales(curve, price, quantity), curve.costs.salvage
    return (price - salvage) * sales - (wholesale_price - salvage) * quantity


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
    return sign_change(
        lambda p: slope(p, _cost_ratio(curve, wholesale_price, p)), floor, limit, steps
    )


def leader_profit(
    demand: DemandModel, rule: Rule, curve: Curve, wholesale_price: Real, steps: int = 24
) -> Real:
    """(a − c)·B(a): her profit from a retailer who holds `curve` and follows `rule`."""
    price = retail_price(demand, rule, curve, wholesale_price, steps)
    return (wholesale_price - curve.costs.cost) * order(demand, curve, wholesale_price, price)


def follower_profit(
    demand: DemandModel, rule: Rule, curve: Curve, wholesale_price: Real, steps: int = 24
) -> Real:
    """What a retailer who knows `curve` expects to earn. Under the exact rule this is V(a)."""
    price = retail_price(demand, rule, curve, wholesale_price, steps)
    quantity = order(demand, curve, wholesale_price, price)
    return expected_profit(demand, curve, wholesale_price, price, quantity)
