"""The supplier's search for her best offer, given how the retailer will answer.

An offer is a wholesale price and a contract. `Forecast.best_price` finds the price against any
retailer, and `best_of_menu` finds the contract. A learning supplier searches under her belief, and
the benchmark of her regret searches in the true market.

Against a retailer who plays his usual best response, the supplier's profit has one peak, which
`lnpg.py` finds far sooner than `Forecast.best_price` does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from npg_jax.agents.parts import BoundPart, Offer, Params, Response
from npg_jax.errors import InputError
from npg_jax.market import newsvendor
from npg_jax.market.counts import rounded_under_counts
from npg_jax.market.demand import Curve
from npg_jax.market.equilibrium import TIE
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.compiler import select
from npg_jax.numerics.search import best_peak

_SURVEYED_PRICES = 49
_SELLING_SHARE = 7 / 8  # Of the surveyed prices, this share is where a built-in retailer would buy.
_CLEARANCE = 2e-5  # She keeps this share of her price away from a jump in her profit.
_SCANNED_PRICES = 2**17


@dataclass(frozen=True)
class Forecast:
    """What a supplier expects of each wholesale price, under one contract and one demand curve."""

    params: Params
    curve: Curve
    answer: Callable[[Real], Response]
    """A function from a wholesale price to the answer of a retailer who has no stock."""

    def mean_answer(self, wholesale_price: Real) -> Response:
        """Return the retailer's answer, with the order that he places in the mean round."""
        answer = self.answer(wholesale_price)
        order = newsvendor.mean_order(self.params.demand, answer.curve, *answer[:2])
        return answer._replace(order=order)

    def profit(self, wholesale_price: Real) -> Real:
        """Return the supplier's expected profit in a round."""
        demand, (price, order, curve) = self.params.demand, self.answer(wholesale_price)
        order = rounded_under_counts(demand.noise, order)
        return newsvendor.expected_leader_profit(demand, curve, wholesale_price, price, order)

    def best_price(self, on_grid: bool) -> tuple[Real, Real]:
        """Search the allowed prices quickly, and return the best with its profit."""
        params, lowest, highest = self.params, self.params.wholesale_min, self.params.wholesale_max

        def beside(peak: Real, side: Real) -> Real:
            """Return the price that she may post just below a peak (side 0) or just above it."""
            if on_grid and params.has_grid:
                steps = jnp.floor((peak - lowest) / params.grid_step) + side
                return jnp.minimum(lowest + steps * params.grid_step, highest)
            return jnp.clip(peak * (1 + _CLEARANCE * (2 * side - 1)), lowest, highest)

        return best_peak(self.profit, self._price_at(), _SURVEYED_PRICES, beside)

    def scanned_price(self) -> tuple[Real, Real]:
        """Do what `best_price` does by trying very many prices, which is too slow for a round."""
        prices = jnp.asarray(self._price_at()(jnp.linspace(0, 1, _SCANNED_PRICES + 1)))
        profits = jnp.asarray(jax.vmap(self.profit)(prices))
        # A price counts for the worst of itself and its neighbours, so rounding cannot pass a jump.
        padded = jnp.pad(profits, 1, mode="edge")
        best = jnp.argmax(jnp.minimum(profits, jnp.minimum(padded[:-2], padded[2:])))
        return prices[best], profits[best]

    def _price_at(self) -> Callable[[Real], Real]:
        """Return a function that lays the shares from 0 to 1 over the allowed prices.

        Most go below the choke price. The rest go above it, where a user's retailer may still buy.
        """
        params, lowest, highest = self.params, self.params.wholesale_min, self.params.wholesale_max
        last_sale = newsvendor.highest_effective_price(params.demand, self.curve)
        last_sale = jnp.clip(params.terms.wholesale_price(last_sale), lowest, highest)

        def price_at(share: Real) -> Real:
            below = jnp.minimum(share / _SELLING_SHARE, 1.0)
            above = jnp.maximum(share - _SELLING_SHARE, 0.0) / (1 - _SELLING_SHARE)
            return lowest + below * (last_sale - lowest) + above * (highest - last_sale)

        return price_at


def best_of_menu(
    size: int, best_under: Callable[[Array], tuple[Real, Real]]
) -> tuple[Real, Array, Real]:
    """Return the best offer's price, the index of its contract, and its profit.

    Args:
        size: The number of contracts.
        best_under: A function from a contract's index to the best price under it, and its profit.
    """
    if size == 1:
        price, profit = best_under(jnp.int32(0))
        return price, jnp.int32(0), profit

    def try_next(index: Array, best: tuple[Real, Array, Real]) -> tuple[Real, Array, Real]:
        price, profit = best_under(index)
        is_better = (index == 0) | (profit > best[2] + TIE * jnp.abs(best[2]))
        return select(is_better, (price, index, profit), best)

    nothing = jnp.zeros(()), jnp.int32(0), jnp.zeros(())
    return lax.fori_loop(jnp.int32(0), jnp.int32(size), try_next, nothing)


# A user's retailer can be anticipated only if his answer follows from the price and the belief.

_MEND = "so the supplier cannot foresee his answer. Remove `anticipate`, or rewrite him without it."


def _unforeseeable(name: str, reason: str) -> Any:
    def refuse(offer: Offer) -> None:
        raise InputError(f"The retailer {reason} (offer.{name}), {_MEND}")

    return property(refuse)


class _ForeseenOffer(Offer):
    """An offer that the supplier only considers, whose unforeseeable fields cannot be read."""

    random = _unforeseeable("random", "draws random numbers")
    turn = _unforeseeable("turn", "reads the number of the round")
    last = _unforeseeable("last", "reads the last round")
    confidence_set = _unforeseeable("confidence_set", "reads a confidence set")


def foreseen_answer(follower: BoundPart[Offer, Any], offer: Offer, **current: Any) -> Response:
    """Return the answer of a user's retailer, or refuse him if it could not be known beforehand."""
    state, shown = follower.init(), _ForeseenOffer(*offer)
    if jax.tree.leaves(state):
        program = jax.make_jaxpr(lambda x: follower.step(x, shown, **current)[0])(state).jaxpr
        # He keeps nothing if the traced step returns the very variables that it was given.
        if [*map(id, program.outvars)] != [*map(id, program.invars)]:
            raise InputError(f"The retailer of a policy with `anticipate` keeps a state, {_MEND}")
    price, order = follower.step(state, shown, **current)[1]
    return Response(price, order, offer.belief)
