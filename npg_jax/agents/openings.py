"""The first rounds: a ladder of rising prices that needs no knowledge of θ.

From a cold start the optimistic choke price is unbounded, so the retailer would price above the
true one, see only noise, and never learn.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from npg_jax.agents.estimator import Estimate
from npg_jax.agents.parts import Params
from npg_jax.numerics.arrays import Array


class Ladder(NamedTuple):
    price: Array
    """The rung to play next, or the last one played once the opening is over."""
    total_demand: Array
    ended: Array
    """The opening's last round, or −1 while it lasts."""

    @property
    def is_open(self) -> Array:
        return self.ended < 0


Rung: TypeAlias = Callable[[Params, Ladder, Array, Array, Estimate], tuple[Array, Array]]
"""`(params, ladder, round, demand, estimate)` to the next price, and whether to stop."""


class Opening(NamedTuple):
    first_share: float
    """The first price, as a share of `price_max`."""
    next_rung: Rung

    def init(self, params: Params) -> Ladder:
        ended = -1 if self.first_share else 0
        return Ladder(params.price_max * self.first_share, jnp.zeros(()), jnp.int32(ended))

    def climb(
        self, params: Params, ladder: Ladder, t: Array, demand: Array, estimate: Estimate
    ) -> Ladder:
        """The ladder after round `t` met this demand, which `estimate` has seen."""
        total = ladder.total_demand + demand
        price, over = self.next_rung(
            params, ladder._replace(total_demand=total), t, demand, estimate
        )
        stays = ladder.is_open & ~over
        return Ladder(
            price=jnp.where(stays, jnp.minimum(price, params.price_max), ladder.price),
            total_demand=total,
            ended=jnp.where(ladder.is_open & over, t, ladder.ended),
        )


def _steady(
    params: Params, ladder: Ladder, t: Array, demand: Array, estimate: Estimate
) -> tuple[Array, Array]:
    """Rise by 40% a round, until demand is well below its mean so far."""
    share = params.demand.fallen_share(params.sigma)
    fallen = (t >= 4) & (demand < share * ladder.total_demand / t.astype(float))
    return 1.4 * ladder.price, fallen | (ladder.price >= params.price_max)


STEADY = Opening(1 / 256, _steady)
NO_OPENING = Opening(0.0, _steady)
