"""The two players of a policy, as the four moves of a round: believe, post, answer and learn.

`engine/round.py` calls the moves in turn. This file shows each part what it may see, keeps the
parts' states, and lets the opening overrule them in the first rounds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents import lnpg
from npg_jax.agents.beliefs import OracleParams, true_belief
from npg_jax.agents.learner import EarlierSale, Learner, LearnerState
from npg_jax.agents.offers import Forecast, best_of_menu, foreseen_answer
from npg_jax.agents.opening import Opening, OpeningState
from npg_jax.agents.parts import (
    BelievedDemand,
    BoundPart,
    Offer,
    OfferAmongRivals,
    Params,
    Posting,
    Response,
    Situation,
    View,
    as_vector,
)
from npg_jax.market.demand import Rule
from npg_jax.market.market import Answer, Context, Observation, Trade
from npg_jax.market.terms import Terms
from npg_jax.numerics.arrays import PyTree, Real, computed_once
from npg_jax.numerics.compiler import select
from npg_jax.numerics.draws import Stream


class PlayersState(NamedTuple):
    """All that the players keep from one round to the next."""

    learners: tuple[LearnerState, ...]
    leader: PyTree
    follower: PyTree
    last: Trade
    opening: OpeningState
    contract: Array | None = None
    """The index of the contract that the supplier posted last, or None if she has no choice."""


class Beliefs(NamedTuple):
    """What the two players believe in one round."""

    follower: BelievedDemand
    leader_alone: BelievedDemand | None = None
    """The supplier's belief, or None if she shares the retailer's."""

    @property
    def leader(self) -> BelievedDemand:
        """The belief that the supplier acts on."""
        return self.leader_alone or self.follower

    def with_terms(self, terms: Terms) -> "Beliefs":
        """Return the same beliefs about demand, with these terms of trade in their curves."""
        pair: list[Any] = [x and x._replace(curve=x.curve._replace(terms=terms)) for x in self]
        return Beliefs(*pair)


@dataclass(frozen=True)
class Players:
    """A policy's parts, each with its `params`."""

    params: Params
    learners: tuple[Learner, ...]
    """One learner that both share, or the retailer's and then the supplier's (section 3.5)."""
    leader: BoundPart[View, Posting]
    follower: BoundPart[Offer, tuple[Real, Real] | Response]
    rule: Rule
    """The rule that gives `offer.best_response`."""
    opening: Opening | None
    truth: OracleParams
    """The true market, for an informed retailer and for the benchmark of the supplier's regret."""
    informed: bool
    """Whether the retailer is told the true market, so that only the supplier has to learn it."""
    order_noise: Real | None
    """The standard deviation of the noise in his order, or None if there is none."""
    price_noise: Real | None
    """The same for his price, as a share of that price."""
    risk: Real | None
    """The share of worst outcomes that he orders for, or None if he is neutral to risk."""
    anticipates: bool
    """Whether the supplier plans against this policy's own retailer, whatever his rule is."""
    needs_search: bool
    """Whether the supplier anticipates a retailer against whom no formula gives her best price."""
    with_contract: Callable[[Array], "Players"] | None
    """Under a menu, a function from a contract's index to the same players on its terms."""
    solved_offer: tuple[Real, Real] | None
    """The price and the contract that an oracle posts in every round, if solved before play."""

    def init(self, earlier_sale: EarlierSale) -> PlayersState:
        """Return the state before round 1."""
        learners = tuple(learner.init(earlier_sale) for learner in self.learners)
        terms = self.params.terms
        stock = jnp.zeros(()) if terms.has_stock else None
        nothing = Trade(*jnp.zeros(4))._replace(terms=terms, stock_before=stock)
        opening = self.opening.init(self.params) if self.opening else self._no_opening(learners[-1])
        parts = self.leader.init(), self.follower.init()
        return PlayersState(
            learners, *parts, nothing, opening, jnp.int32(0) if self.with_contract else None
        )

    def believe(self, state: PlayersState, now: Context) -> tuple[PlayersState, Beliefs]:
        """Form each player's belief about this round's demand."""
        pairs = zip(self.learners, state.learners, strict=True)
        stepped = [learner.believe(own, state.last, now) for learner, own in pairs]
        learners, beliefs = zip(*stepped, strict=True)
        if self.informed:
            beliefs = true_belief(self.truth, now.features), beliefs[-1]
        return state._replace(learners=learners), Beliefs(*beliefs)

    def planning(self, state: PlayersState, now: Context) -> Params:
        """Return the `params` by which the supplier works out the retailer's answer."""
        demand = self.learners[-1].demand(state.learners[-1], now, plans=True)
        return replace(self.params, demand=demand)

    def post(
        self, state: PlayersState, beliefs: Beliefs, now: Context
    ) -> tuple[PlayersState, Real]:
        """Let the supplier post her price. The state comes back with the contract that she offers.

        In the opening the price is midway from the cost to the rung, and the contract is the first.
        """
        opening, traits = state.opening, self.leader.part.traits
        if self.solved_offer:
            kept, posted = state.leader, self.solved_offer
        elif traits.uses_model and (self.needs_search or self.with_contract):
            search = partial(self._best_under, state, beliefs, now)
            kept, posted = state.leader, best_of_menu(self.params.menu.size, search)[:2]
        else:
            kept, posted = self._lead(state, beliefs, now)
        if not traits.pauses_itself:
            kept = select(opening.lasts, state.leader, kept)
        price, contract = posted if isinstance(posted, tuple) else (posted, jnp.int32(0))
        if self.with_contract:
            state = state._replace(contract=jnp.where(opening.lasts, 0, contract))
        midway = self.params.terms.wholesale_price(self.params.between(opening.price, 0.5))
        price = jnp.where(opening.lasts, midway, price)
        return state._replace(leader=kept), computed_once(price)  # The rest of the round uses it.

    def answer(
        self, state: PlayersState, beliefs: Beliefs, wholesale_price: Real, now: Context
    ) -> tuple[PlayersState, Beliefs, Answer]:
        """Let the retailer answer. The beliefs come back with the curve that he acted on."""
        demand = self.learners[0].demand(state.learners[0], now)
        params = self.truth if self.informed else replace(self.params, demand=demand)
        params = replace(params, risk_level=self.risk)
        offer = self._offer(params, state, beliefs.follower, wholesale_price, now)
        kept, (price, order, curve) = self._response(params, state, offer, now)
        random = now.draws(Stream.ANSWER_NOISE)
        if self.price_noise is not None:
            price = jnp.clip(price * (1 + self.price_noise * random.normal(1)), 0, params.price_max)
            price = computed_once(params.terms.retail_price(price))
            if not self._has_private_strategy:  # Any other retailer's order cannot be placed anew.
                order = lnpg.answer_at_price(params, curve, offer, price).order
        if self.order_noise is not None:
            order = jnp.maximum(order + self.order_noise * random.normal(0), 0.0)
        beliefs = beliefs._replace(follower=beliefs.follower._replace(curve=curve))
        answer = Answer(price, order)
        if self.opening:
            scripted = self.opening.answer(state.opening, state.last).net_of_stock(now.stock)
            answer = select(state.opening.lasts, scripted, answer)
            if not self.follower.part.traits.pauses_itself:
                kept = select(state.opening.lasts, state.follower, kept)
        return state._replace(follower=kept), beliefs, answer

    def learn(
        self, state: PlayersState, beliefs: Beliefs, seen: Observation, now: Context
    ) -> PlayersState:
        """Add what was seen to each estimate, and move the opening on."""
        opening = state.opening
        held = (beliefs.leader if self.informed else beliefs.follower, beliefs.leader)
        each = zip(self.learners, state.learners, held, strict=False)
        learners = tuple(
            learner.learn(own, believed, seen, opening.lasts, now)
            for learner, own, believed in each
        )
        if self.opening:
            estimate, sigma = self.learners[0].estimate(learners[0], now.features)
            params = replace(self.params, sigma=sigma)
            opening = self.opening.step(params, opening, seen, estimate, now.round)
        return state._replace(learners=learners, last=seen.trade, opening=opening)

    def fold(self, state: PlayersState) -> PlayersState:
        """Fold the running sums of each estimator, which changes no estimate but by rounding."""
        pairs = zip(self.learners, state.learners, strict=True)
        folded = (own._replace(estimator=one.estimator.fold(own.estimator)) for one, own in pairs)
        return state._replace(learners=tuple(folded))

    def informed_forecast(self, now: Context) -> Forecast:
        """Return what the supplier could expect if both firms knew the true market."""
        return self._foreseen(self.truth, true_belief(self.truth, now.features), now)

    def _no_opening(self, state: LearnerState) -> OpeningState:
        """Return an opening that ended before round 1, at the history's highest price if any."""
        learner, params = self.learners[-1], self.params
        top = learner.estimate(state, [jnp.zeros(())] * learner.features)[0].top_price
        viable_price = jnp.where(top > 0, jnp.maximum(top, params.cost), params.price_max)
        return OpeningState(viable_price, jnp.zeros(()), ended=jnp.int32(0))

    def _lead(self, state: PlayersState, beliefs: Beliefs, now: Context) -> tuple[PyTree, Any]:
        """Show the leader her view, and take her step."""

        def forecast(contract: Array | int) -> Forecast:
            players = (
                self.with_contract(self.params.menu.index_of(contract))
                if self.with_contract
                else self
            )
            return players._forecast(state, beliefs, now)

        view = View(
            turn=state.opening.turn(now.round),
            last=state.last,
            viable_price=jnp.asarray(self.params.terms.wholesale_price(state.opening.price)),
            belief=beliefs.leader.curve,
            anticipate=lambda price, contract=0: forecast(contract).mean_answer(price),
            random=now.draws(Stream.LEADER),
            features=self._features(now),
            stock=_shown_stock(now),
            expected_profit=lambda price, contract=0: forecast(contract).profit(price),
        )
        shown: Any = view
        if self.leader.part.traits.is_seated:
            shown = self._situation(view, state, now)
        demand = self.planning(state, now).demand
        return self.leader.step(state.leader, shown, sigma=view.belief.sigma, demand=demand)

    def _best_under(
        self, state: PlayersState, beliefs: Beliefs, now: Context, contract: Array
    ) -> tuple[Real, Real]:
        """Return the price of a supplier who uses a model under one contract, and its profit."""
        if self.with_contract:
            players = replace(self.with_contract(contract), with_contract=None)
            return players._best_under(
                state, beliefs.with_terms(players.params.terms), now, contract
            )
        forecast = self._forecast(state, beliefs, now)
        if self.needs_search:
            return forecast.best_price(on_grid=self.leader.part.traits.uses_price_grid)
        price = computed_once(self._lead(state, beliefs, now)[1])
        # If her price answers a retailer's rule, she judges the contract by that rule too.
        if rule := getattr(self.leader.params, "leader_assumes", None):
            forecast = replace(self, rule=rule)._foreseen(forecast.params, beliefs.leader, now)
        return price, forecast.profit(price)

    def _forecast(self, state: PlayersState, beliefs: Beliefs, now: Context) -> Forecast:
        """Return what the supplier expects of a retailer who shares her belief."""
        params, believed = self.planning(state, now), beliefs.with_terms(self.params.terms).leader
        ignores_probes = self.anticipates and self.follower.part.traits.plays_best_response
        if ignores_probes or self._has_private_strategy:
            return self._foreseen(params, believed, now)
        params = self._as_expected(params)

        def answer(price: Real) -> Response:  # She knows this built-in retailer's own step.
            offer = self._offer(params, state, believed, price, now._replace(stock=None))
            return self._respond(params, state, offer)[1]

        return Forecast(params, believed.curve, answer)

    def _foreseen(self, params: Params, believed: BelievedDemand, now: Context) -> Forecast:
        """Return the forecast of a best response, or of a user's retailer if he is anticipated."""
        params = self._as_expected(params)

        def answer(price: Real) -> Response:
            offer = self._offer(params, None, believed, price, now._replace(stock=None))
            if self.anticipates and self.follower.part.is_own:
                return foreseen_answer(self.follower, offer, **_current(params, offer))
            return Response(*offer.best_response, offer.belief)

        return Forecast(params, believed.curve, answer)

    def _as_expected(self, params: Params) -> Params:
        """Return the `params` with the retailer's risk only if the supplier anticipates him."""
        return replace(params, risk_level=self.risk if self.anticipates else None)

    def _features(self, now: Context) -> Array:
        return as_vector(now.features[: self.learners[0].features])

    def _offer(
        self,
        params: Params,
        state: PlayersState | None,
        believed: BelievedDemand,
        price: Real,
        now: Context,
    ) -> Offer:
        """Return what a follower is shown. Without a state, it has no turn and no last round."""
        turn: Any = state.opening.turn(now.round) if state else None
        last: Any = state.last if state else None
        best_response = lnpg.best_response(params, self.rule, believed.curve, price)
        offer = Offer(
            wholesale_price=price,
            belief=believed.curve,
            confidence_set=believed.confidence_set,
            best_response=best_response.net_of_stock(now.stock),
            turn=turn,
            last=last,
            random=now.draws(Stream.FOLLOWER),
            features=self._features(now),
            stock=_shown_stock(now),
        )
        return OfferAmongRivals(*offer, jnp.stack(now.rival_prices)) if now.rival_prices else offer

    @property
    def _has_private_strategy(self) -> bool:
        """Whether the supplier does not know how the retailer will answer."""
        return self.follower.part.is_own or self.follower.part.traits.is_private

    def _situation(self, shown: View | Offer, state: PlayersState, now: Context) -> Situation:
        """Add the firm's estimate for an agent. It gets no belief, since that may be the truth."""
        index = -1 if isinstance(shown, View) else 0
        learner, own = self.learners[index], state.learners[index]
        estimate, sigma = learner.estimate(own, now.features)
        central, _ = learner.estimate(own, [jnp.zeros(())] * learner.features)
        return Situation(shown, estimate, central, sigma, state.opening.price)

    def _response(
        self, params: Params, state: PlayersState, offer: Offer, now: Context
    ) -> tuple[PyTree, Response]:
        """Return the retailer's state and response. An informed one has nothing to explore."""
        follower = self.follower
        if follower.part.traits.is_seated:
            situation: Any = self._situation(offer, state, now)
            kept, (price, order, *_) = follower.step(state.follower, situation)
            return kept, Response(price, order, offer.belief)
        if self.informed and not self._has_private_strategy:
            return state.follower, Response(*offer.best_response, offer.belief)
        return self._respond(params, state, offer)

    def _respond(
        self, params: Params, state: PlayersState, offer: Offer
    ) -> tuple[PyTree, Response]:
        """Take the follower's step, with the model of demand and the risk that `params` have."""
        kept, answer = self.follower.step(state.follower, offer, **_current(params, offer))
        return kept, answer if isinstance(answer, Response) else Response(*answer, offer.belief)


def _current(params: Params, offer: Offer) -> dict[str, Any]:
    """Return the follower's `params` that can differ between rounds, or in a forecast of him."""
    return {"sigma": offer.belief.sigma, "demand": params.demand, "risk_level": params.risk_level}


def _shown_stock(now: Context) -> Real:
    return jnp.zeros(()) if now.stock is None else now.stock
