"""The first rounds, in which a ladder of prices overrules the players.

From a cold start the optimistic choke price is unbounded, so the retailer would price above the
true one, see only noise, and never learn.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.ladders import FIRST_RUNG, Ladder, Rung
from npg_jax.agents.params import Params
from npg_jax.agents.parts import SelfPausingLeader
from npg_jax.agents.players import Memory, Outlooks, Players, Stage
from npg_jax.market.market import Answer, Observation
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.compiling import once
from npg_jax.numerics.draws import Moment
from npg_jax.numerics.trees import select


class Climb(NamedTuple):
    price: Array
    """The rung to play next, or the last one played once the opening is over."""
    total_demand: Array
    ended: Array
    """The opening's last round, or −1 while it lasts."""

    @property
    def lasts(self) -> Array:
        return self.ended < 0

    def held(self, t: Array) -> Array:
        """Whether round `t`, which has been played, was on the ladder."""
        return self.lasts | (t <= self.ended)

    def stage(self, now: Moment) -> Stage:
        return Stage(jnp.where(self.lasts, 0, now.round - self.ended), self.price)


class PlayersState(NamedTuple):
    memory: Memory
    climb: Climb


@dataclass(frozen=True)
class Opened:
    """`Players`, with the same four moves, after an opening, which with no ladder is empty."""

    players: Players
    ladder: Ladder | None

    @property
    def params(self) -> Params:
        return self.players.params

    def init(self, earlier_sale: Callable[[Array], Observation]) -> PlayersState:
        memory, zero = self.players.init(earlier_sale), jnp.zeros(())
        if self.ladder:
            first = zero + self.params.price_max * FIRST_RUNG
            return PlayersState(memory, Climb(first, zero, jnp.int32(-1)))
        highest_known = self.players.learners[-1].estimate(memory.knowledge[-1]).top_price
        return PlayersState(memory, Climb(highest_known, zero, jnp.int32(0)))

    def believe(self, state: PlayersState, now: Moment) -> tuple[PlayersState, Outlooks]:
        memory, outlooks = self.players.believe(state.memory, now)
        return state._replace(memory=memory), outlooks

    def post(
        self, state: PlayersState, outlooks: Outlooks, now: Moment
    ) -> tuple[PlayersState, Real]:
        """On the ladder the wholesale price is half the rung."""
        before, climb = state
        memory, price = self.players.post(before, outlooks, climb.stage(now), now)
        if not isinstance(self.players.leader.part, SelfPausingLeader):
            memory = memory._replace(leader=select(climb.lasts, before.leader, memory.leader))
        return PlayersState(memory, climb), once(jnp.where(climb.lasts, climb.price / 2, price))

    def answer(
        self, state: PlayersState, outlooks: Outlooks, wholesale_price: Real, now: Moment
    ) -> tuple[PlayersState, Outlooks, Answer]:
        """On the ladder the retailer charges the rung, and orders the last round's demand."""
        before, climb = state
        memory, outlooks, answer = self.players.answer(
            before, outlooks, wholesale_price, climb.stage(now), now
        )
        memory = memory._replace(follower=select(climb.lasts, before.follower, memory.follower))
        overruled = Answer(climb.price, jnp.maximum(before.last.demand, 0.0))
        return PlayersState(memory, climb), outlooks, select(climb.lasts, overruled, answer)

    def learn(
        self, state: PlayersState, outlooks: Outlooks, observation: Observation, now: Moment
    ) -> PlayersState:
        """Every round on the ladder enters the estimate."""
        memory = self.players.learn(state.memory, outlooks, observation, state.climb.lasts)
        return PlayersState(memory, self._climb(state.climb, memory, now))

    def settle(self, state: PlayersState) -> PlayersState:
        return state._replace(memory=self.players.settle(state.memory))

    def _climb(self, climb: Climb, memory: Memory, now: Moment) -> Climb:
        if not self.ladder:
            return climb
        params, demand = self.params, memory.last.demand
        estimate = self.players.learners[0].estimate(memory.knowledge[0])
        rung = Rung(now.round, climb.price, demand, climb.total_demand + demand, estimate)
        price, is_over = self.ladder(params, rung)
        goes_on = climb.lasts & ~is_over
        return Climb(
            price=jnp.where(goes_on, jnp.minimum(price, params.price_max), climb.price),
            total_demand=rung.total_demand,
            ended=jnp.where(climb.lasts & is_over, now.round, climb.ended),
        )
