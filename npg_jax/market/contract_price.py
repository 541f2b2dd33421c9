"""The supplier's best price by Newton's method, under any terms beyond a cost and a salvage value.

A learning supplier needs this price in every round, and a search that only compares profits would
take ten times as long as the rest of the round. `equilibrium.py` does search in that way before
play, and the tests hold the two methods together.

The retailer is riskless here, or his price is fixed. Let x be the wholesale price's share of the
way through its range. His retail price and every payment for a unit are then linear in x, so
their slopes come from the two ends of the range, whatever the terms are. The supplier expects

    margin(x)·order(x) − leftover_loss(x)·leftovers(x),

where the margin is her profit on a unit that he sells, and the loss is how much less she makes on
a unit that he has left. Where stock carries over, the order in this formula is his base stock, and
the loss includes her margin on the units that he need not buy again.
"""

from collections.abc import Callable
from functools import partial

from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve, Derivatives, Family
from npg_jax.market.terms import RATIO_CLIP
from npg_jax.numerics import normal
from npg_jax.numerics.arrays import TINY, Real, namespace
from npg_jax.numerics.search import fixed_point

_MOST_STEPS = 10
_LONGEST_STEP = 1.5  # In the logarithm of the odds.
_SHORT_STEP = 0.25  # After a step as short as this, one more is enough.
_WIDEST_ODDS = 1e6


def newton_price(demand: Family, curve: Curve, highest: Real, guess: Real) -> Real:
    """Climb to the peak of the supplier's expected profit.

    The steps are taken in the logarithm of the odds x/(1 − x). So they never leave the range, and
    they can find a peak that is very near one of its ends. Most markets need two steps.

    Args:
        demand: The family of the curve.
        curve: The demand curve and the terms.
        highest: The highest wholesale price to consider.
        guess: The value of x to start from.

    Returns:
        The wholesale price.
    """
    xp, lowest = namespace(highest, guess), curve.terms.wholesale_price(curve.terms.cost)

    def improve(given: tuple[Curve, Real], odds: Real) -> tuple[Real, Real]:
        step = _newton_step(demand, *given, odds)
        odds = xp.clip(odds * xp.exp(step), 1 / _WIDEST_ODDS, _WIDEST_ODDS)
        return odds, (xp.abs(step) < _SHORT_STEP) | (odds == _WIDEST_ODDS)

    start = xp.clip(guess / xp.maximum(1 - guess, TINY), 1 / _WIDEST_ODDS, _WIDEST_ODDS)
    odds = fixed_point(improve, (curve, highest), start, _MOST_STEPS)
    return lowest + (highest - lowest) * odds / (1 + odds)


def _newton_step(demand: Family, curve: Curve, highest: Real, odds: Real) -> Real:
    """Return Newton's step in the logarithm of the odds, or an uphill one if that is too long."""
    terms, xp = curve.terms, namespace(highest, odds)
    lowest, x = terms.wholesale_price(terms.cost), odds / (1 + odds)

    def linear(amount: Callable[[Real, Real], Real]) -> Derivatives:
        """Return the value at x of a linear function of the wholesale and the retail price."""
        first, last = (
            amount(a, newsvendor.retail_price(demand, "riskless", curve, a))
            for a in (lowest, highest)
        )
        return Derivatives(first + x * (last - first), last - first, 0.0)

    chance = _stockout_chance(
        linear(lambda a, p: terms.overage_cost(a)), linear(terms.mismatch_cost)
    )
    order, leftovers = demand.order_and_leftovers(curve, linear(lambda a, p: p), chance, _z(chance))

    def profit_on_one_sale(base_stock: float) -> Derivatives:
        bought, stock = terms.in_long_run(base_stock, 1.0)
        return linear(partial(terms.leader_profit, order=bought, sales=1.0, stock=stock))

    _, slope, curvature = _product(profit_on_one_sale(base_stock=1.0), order)
    if terms.has_transfers or terms.has_stock:
        # The profit is linear, so a sale from no units at all gives the loss on one leftover.
        lost = _product(profit_on_one_sale(base_stock=0.0), leftovers)
        slope, curvature = slope - lost.first, curvature - lost.second
    # By the chain rule this is the curvature in the log odds, over the slope's factor x·(1 − x).
    curvature = curvature * x * (1 - x) + slope * (1 - 2 * x)
    return slope / xp.maximum(-curvature, xp.abs(slope) / _LONGEST_STEP + TINY)


def _product(line: Derivatives, other: Derivatives) -> Derivatives:
    """Apply the product rule to a linear function and any other."""
    return Derivatives(
        line.value * other.value,
        line.first * other.value + line.value * other.first,
        2 * line.first * other.first + line.value * other.second,
    )


def _stockout_chance(overage: Derivatives, mismatch: Derivatives) -> Derivatives:
    """Return o/(o + u), as `Terms.stockout_chance` does, with its derivatives."""
    xp = namespace(mismatch.value)
    per_mismatch = 1 / xp.maximum(mismatch.value, TINY)
    ratio = overage.value * per_mismatch
    chance = xp.clip(ratio, RATIO_CLIP, 1 - RATIO_CLIP)
    first = xp.where(chance == ratio, overage.first - chance * mismatch.first, 0.0) * per_mismatch
    return Derivatives(chance, first, -2 * first * mismatch.first * per_mismatch)


def _z(chance: Derivatives) -> Derivatives:
    """Return the normal quantile of the order, z = −Φ⁻¹(chance), with its derivatives."""
    z = -normal.quantile(chance.value)
    per_density = 1 / normal.density(z)
    first = -chance.first * per_density
    return Derivatives(z, first, z * first * first - chance.second * per_density)
