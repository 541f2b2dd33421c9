"""The two players of a policy, as the four moves of a round: believe, post, answer and learn."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.followers import best_response
from npg_jax.agents.learner import EarlierSale, Knowledge, Learner
from npg_jax.agents.params import Params
from npg_jax.agents.parts import BelievedDemand, Bound, Offer, Response, View, vector
from npg_jax.market.demand import Rule
from npg_jax.market.market import Answer, Context, Observation, Trade
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.draws import Stream


class Memory(NamedTuple):
    """All that the players keep from round to round."""

    knowledge: tuple[Knowledge, ...]
    leader: Any
    follower: Any
    last: Trade


class Beliefs(NamedTuple):
    follower: BelievedDemand
    leader_alone: BelievedDemand | None = None
    """Hers, if she does not share his."""

    @property
    def leader(self) -> BelievedDemand:
        return self.leader_alone or self.follower


class Stage(NamedTuple):
    """How far the players are past their start."""

    turn: Array
    viable_price: Array


@dataclass(frozen=True)
class Players:
    params: Params
    learners: tuple[Learner, ...]
    """One that they share, or his and then hers if information is unequal (section 3.5)."""
    leader: Bound[View, Real]
    follower: Bound[Offer, tuple[Real, Real] | Response]
    rule: Rule

    def init(self, earlier_sale: EarlierSale) -> Memory:
        knowledge = tuple(learner.init(earlier_sale) for learner in self.learners)
        nothing = Trade(*jnp.zeros(4))._replace(terms=self.params.terms)
        return Memory(knowledge, self.leader.init(), self.follower.init(), nothing)

    def believe(self, memory: Memory, now: Context) -> tuple[Memory, Beliefs]:
        pairs = zip(self.learners, memory.knowledge, strict=True)
        stepped = [learner.believe(known, memory.last, self._seen(now)) for learner, known in pairs]
        knowledge, outlooks = zip(*stepped, strict=True)
        return memory._replace(knowledge=knowledge), Beliefs(*outlooks)

    def post(
        self, memory: Memory, outlooks: Beliefs, stage: Stage, now: Context
    ) -> tuple[Memory, Real]:
        def anticipate(price: Real) -> Response:
            offer = self._offer(memory, outlooks.leader, price, stage, now)
            if self.follower.part.is_own:  # She knows the built-in followers, but not a user's.
                return Response(*offer.best_response, offer.belief)
            return self._respond(memory, offer)[1]

        belief, random = outlooks.leader.curve, now.draws(Stream.LEADER)
        view = View(
            stage.turn,
            memory.last,
            stage.viable_price,
            belief,
            anticipate,
            random,
            vector(self._seen(now).features),
        )
        state, wholesale_price = self.leader.knowing(sigma=belief.sigma).step(memory.leader, view)
        return memory._replace(leader=state), wholesale_price

    def answer(
        self, memory: Memory, outlooks: Beliefs, wholesale_price: Real, stage: Stage, now: Context
    ) -> tuple[Memory, Beliefs, Answer]:
        """His outlook comes back with the curve that he acted on, which he may choose himself."""
        offer = self._offer(memory, outlooks.follower, wholesale_price, stage, now)
        state, (price, order, curve) = self._respond(memory, offer)
        outlooks = outlooks._replace(follower=outlooks.follower._replace(curve=curve))
        return memory._replace(follower=state), outlooks, Answer(price, order)

    def learn(
        self,
        memory: Memory,
        outlooks: Beliefs,
        observation: Observation,
        is_opening: Array,
        now: Context,
    ) -> Memory:
        each = zip(
            self.learners, memory.knowledge, (outlooks.follower, outlooks.leader), strict=False
        )
        knowledge = tuple(
            learner.learn(known, outlook, observation, is_opening, self._seen(now))
            for learner, known, outlook in each
        )
        return memory._replace(knowledge=knowledge, last=observation.trade)

    def settle(self, memory: Memory) -> Memory:
        """The same memory, with the learners' running sums tidied."""
        return memory._replace(
            knowledge=tuple(map(Learner.settle, self.learners, memory.knowledge))
        )

    def _seen(self, now: Context) -> Context:
        """A blind policy is shown no features."""
        return now._replace(features=now.features[: self.learners[0].information.features])

    def _offer(
        self, memory: Memory, outlook: BelievedDemand, price: Real, stage: Stage, now: Context
    ) -> Offer:
        best = best_response(self.params, self.rule, outlook.curve, price)
        return Offer(
            price,
            *outlook,
            best,
            stage.turn,
            memory.last,
            now.draws(Stream.FOLLOWER),
            vector(self._seen(now).features),
        )

    def _respond(self, memory: Memory, offer: Offer) -> tuple[Any, Response]:
        state, answer = self.follower.knowing(sigma=offer.belief.sigma).step(memory.follower, offer)
        return state, answer if isinstance(answer, Response) else Response(*answer, offer.belief)
