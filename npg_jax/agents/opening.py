"""The first rounds, in which a ladder of prices overrules the players.

From a cold start the optimistic choke price is unbounded, so the retailer would price above the
true one, see only noise, and never learn.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from npg_jax.agents.climb import Climb, Climber
from npg_jax.agents.learner import EarlierSale
from npg_jax.agents.params import Params
from npg_jax.agents.parts import SelfPausingLeader
from npg_jax.agents.players import Beliefs, Memory, Players, Stage
from npg_jax.market.market import Answer, Context, Observation
from npg_jax.numerics.arrays import Real, computed_once
from npg_jax.numerics.compiler import select


class PlayersState(NamedTuple):
    memory: Memory
    climb: Climb

    def stage(self, now: Context) -> Stage:
        return Stage(jnp.where(self.climb.lasts, 0, now.round - self.climb.ended), self.climb.price)


@dataclass(frozen=True)
class Opened:
    """`Players`, with the same four moves, after an opening, which with no climber is empty."""

    players: Players
    climber: Climber | None

    @property
    def params(self) -> Params:
        return self.players.params

    def init(self, earlier_sale: EarlierSale) -> PlayersState:
        memory = self.players.init(earlier_sale)
        if self.climber:
            return PlayersState(memory, self.climber.start(self.params))
        learner = self.players.learners[-1]
        anywhere = [jnp.zeros(())] * learner.information.features
        highest = learner.estimate(memory.knowledge[-1], anywhere).top_price
        highest = jnp.where(
            highest > 0, jnp.maximum(highest, self.params.cost), self.params.price_max
        )
        return PlayersState(memory, Climb(highest, jnp.zeros(()), jnp.int32(0)))

    def believe(self, state: PlayersState, now: Context) -> tuple[PlayersState, Beliefs]:
        memory, outlooks = self.players.believe(state.memory, now)
        return state._replace(memory=memory), outlooks

    def post(
        self, state: PlayersState, outlooks: Beliefs, now: Context
    ) -> tuple[PlayersState, Real]:
        """On the ladder the wholesale price is halfway from the cost to the rung."""
        before, climb = state
        memory, price = self.players.post(before, outlooks, state.stage(now), now)
        if not isinstance(self.players.leader.part, SelfPausingLeader):
            memory = memory._replace(leader=select(climb.lasts, before.leader, memory.leader))
        overruled = self.params.between(climb.price, 0.5)
        return PlayersState(memory, climb), computed_once(jnp.where(climb.lasts, overruled, price))

    def answer(
        self, state: PlayersState, outlooks: Beliefs, wholesale_price: Real, now: Context
    ) -> tuple[PlayersState, Beliefs, Answer]:
        """On the ladder the retailer charges the rung."""
        before, climb = state
        memory, outlooks, answer = self.players.answer(
            before, outlooks, wholesale_price, state.stage(now), now
        )
        if self.climber:
            memory = memory._replace(follower=select(climb.lasts, before.follower, memory.follower))
            overruled = Answer(climb.price, self.climber.order(climb, before.last))
            answer = select(climb.lasts, overruled, answer)
        return PlayersState(memory, climb), outlooks, answer

    def learn(
        self, state: PlayersState, outlooks: Beliefs, observation: Observation, now: Context
    ) -> PlayersState:
        """Rounds on the ladder enter the estimate, whatever their price."""
        memory = self.players.learn(state.memory, outlooks, observation, state.climb.lasts, now)
        if not self.climber:
            return state._replace(memory=memory)
        learner, knowledge = self.players.learners[0], memory.knowledge[0]
        params = self.params.knowing(sigma=learner.sigma(knowledge))
        estimate = learner.estimate(knowledge, now.features[: learner.information.features])
        climb = self.climber.step(params, state.climb, observation, estimate, now.round)
        return PlayersState(memory, climb)

    def settle(self, state: PlayersState) -> PlayersState:
        return state._replace(memory=self.players.settle(state.memory))
