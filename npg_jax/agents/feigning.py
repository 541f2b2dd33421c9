"""A retailer who pretends that demand is weak, so that a learning supplier lowers her price.

He is not myopic in the sense of Haghtalab, Lykouris, Nietert and Wei (2022): he gives up profit
now, for the sake of lower prices later. This is one such strategy, and not the best of all.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.parts import Follower, NoState, Offer, Params, Traits, stateless
from npg_jax.market.market import Answer
from npg_jax.market.options import option


@dataclass(frozen=True, kw_only=True)
class FeigningParams(Params):
    """The options of a feigning retailer."""

    patience: Array = option(
        200,
        low=0,
        high=1e9,
        whole=True,
        meaning="The number of rounds after the opening in which the retailer feigns.",
    )
    reserve: Array = option(
        0.7,
        low=0,
        high=1e3,
        meaning="While the retailer feigns, he orders nothing at a wholesale price above this "
        "share of the equilibrium price of his belief.",
    )


def feigned_answer(params: FeigningParams, state: NoState, offer: Offer) -> tuple[NoState, Answer]:
    """Order nothing above the reserve price while patience lasts. Otherwise be riskless."""
    reserve_price = params.reserve * params.demand.wholesale_price(offer.belief, "riskless")
    refuses = (offer.turn <= params.patience) & (offer.wholesale_price > reserve_price)
    price, order = offer.best_response
    return state, Answer(price, jnp.where(refuses, 0.0, order))


FEIGNING = Follower(stateless, feigned_answer, FeigningParams, traits=Traits(is_private=True))
