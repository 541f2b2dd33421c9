"""One of several retailers: what he learns from, and how he answers the supplier.

He plays a policy's belief and follower as the paper's retailer does, but keeps an estimate of his
own. That estimate is of the whole market, so he regresses n times his demand on a price:

- Under `rivals: compete` the price is p − γ·(p̄ − p), where p̄ is his rivals' mean price. The
  regression then has the market's own θ, and he charges the Nash price of his belief.
- Under `rivals: ignore` it is his own price, and he charges (H̄ + a)/2 as if he were alone. While
  all prices move together he measures the slope that a cartel would meet, and so charges its price.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp

from npg_jax.agents.learner import EarlierSale, Learner, LearnerState
from npg_jax.agents.opening import OpeningState
from npg_jax.agents.parts import BelievedDemand
from npg_jax.agents.players import Players, PlayersState
from npg_jax.market.market import Answer, Context, Observation, Trade
from npg_jax.numerics.arrays import PyTree, Real


class CompetitorState(NamedTuple):
    """All that one of several retailers keeps from one round to the next."""

    learner: LearnerState
    follower: PyTree
    last: Trade
    """His own price, order and demand in the last round."""


@dataclass(frozen=True)
class Competitor:
    """One of several retailers. The supplier's opening serves him too."""

    players: Players
    """The policy's players with his own follower. Only the retailer's moves are used."""
    competes: bool
    """Whether his estimate allows for his rivals' prices."""

    @classmethod
    def of(cls, players: Players, competes: bool) -> "Competitor":
        """Make a retailer. The noise of n times his demand is √n·σ, so he scales his σ̂ down."""
        scale = 1 / math.sqrt(players.params.retailers)
        learner = replace(players.learners[0], sigma_scale=scale)
        return cls(replace(players, learners=(learner,)), competes)

    @property
    def _learner(self) -> Learner:
        return self.players.learners[0]

    def init(self, earlier_sale: EarlierSale) -> CompetitorState:
        """Return his state before round 1."""
        nothing = Trade(*jnp.zeros(4))._replace(terms=self.players.params.terms)
        return CompetitorState(
            self._learner.init(earlier_sale), self.players.follower.init(), nothing
        )

    def answer(
        self, state: CompetitorState, opening: OpeningState, wholesale_price: Real, now: Context
    ) -> tuple[CompetitorState, BelievedDemand, Answer]:
        """Form his belief, and choose his price and order without knowing his rivals'."""
        memory = PlayersState((state.learner,), (), state.follower, state.last, opening)
        memory, beliefs = self.players.believe(memory, now)
        memory, beliefs, answer = self.players.answer(memory, beliefs, wholesale_price, now)
        state = state._replace(learner=memory.learners[0], follower=memory.follower)
        return state, beliefs.follower, answer

    def learn(
        self,
        state: CompetitorState,
        opening: OpeningState,
        believed: BelievedDemand,
        trade: Trade,
        rival_prices: Sequence[Real],
        now: Context,
    ) -> CompetitorState:
        """Add his own trade to his estimate, now that he has seen his rivals' prices."""
        params, price = self.players.params, trade.retail_price
        if self.competes:
            price = price - params.substitution * (sum(rival_prices) / len(rival_prices) - price)
        seen = Observation(trade._replace(retail_price=price), params.retailers * trade.demand)
        learner = self._learner.learn(state.learner, believed, seen, opening.lasts, now)
        return state._replace(learner=learner, last=trade)

    def fold(self, state: CompetitorState) -> CompetitorState:
        """Fold the running sums of his estimator, which changes no estimate but by rounding."""
        folded = self._learner.estimator.fold(state.learner.estimator)
        return state._replace(learner=state.learner._replace(estimator=folded))
