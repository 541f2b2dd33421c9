"""A supplier who posts the same wholesale price in every round, and learns nothing.

With her, the retailers' learning can be studied alone, as in models that have no supplier.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.parts import Leader, NoState, Params, Traits, View, stateless
from npg_jax.market.options import option


@dataclass(frozen=True, kw_only=True)
class ConstantParams(Params):
    """The option of a supplier who never changes her price."""

    posted_price: Array = option(
        low=0,
        high=1e9,
        omits_default=True,
        meaning="The wholesale price of every round after the opening.",
    )


def post(params: ConstantParams, state: NoState, view: View) -> tuple[NoState, Array]:
    """Post `posted_price`, or the nearest price that is allowed."""
    return state, jnp.clip(params.posted_price, params.wholesale_min, params.wholesale_max)


def _missing_price(options: Mapping[str, object]) -> tuple[str, str] | None:
    if options["posted_price"] is None:
        return "posted_price", "is missing. Add the wholesale price that this supplier posts."
    return None


CONSTANT = Leader(
    stateless, post, ConstantParams, traits=Traits(posts_one_price=True, find_fault=_missing_price)
)
