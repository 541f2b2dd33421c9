"""The round for several retailers, and the `Rules` by which a sweep plays it.

The supplier posts one wholesale price. The retailers then choose their prices at the same time, and
each meets a demand of his own. She learns from their mean price and their total demand, and each of
them from his own demand. The state, the metrics and a sweep's checks are those of one retailer.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from npg_jax.agents import lnpg
from npg_jax.agents.competitor import CompetitorState
from npg_jax.agents.opening import LONGEST_OPENING
from npg_jax.agents.parts import FollowerList
from npg_jax.agents.players import Beliefs
from npg_jax.engine import round
from npg_jax.engine.game import Game, GameValues
from npg_jax.engine.newsvendor_rules import NewsvendorRules
from npg_jax.engine.round import State
from npg_jax.market.families import LINEAR
from npg_jax.market.market import Answer, Context, JointTrade, Market, Observation, Trade
from npg_jax.market.oligopoly import rivals_of
from npg_jax.market.options import with_fields
from npg_jax.market.scenario import AROUND_DEVIATION
from npg_jax.numerics.arrays import PyTree, Real, computed_once
from npg_jax.numerics.compiler import in_one_round, select
from npg_jax.numerics.draws import RoundId, Stream
from npg_jax.numerics.sums import FOLD_EVERY


class BeliefsOfMany(with_fields(Beliefs, "retailers")):  # type: ignore[misc]
    """The `Beliefs` of the first retailer and of the supplier, and then those of every retailer."""

    __slots__ = ()


def play(game: Game, state: State, t: Array) -> tuple[State, Beliefs]:
    """Play round `t`, and return the next state and what everyone believed."""
    game, state = round.move_market(game, state, t)
    supplier, retailers, opening = game.players, game.competitors(), state.players.opening
    market, now = game.market.reveal(RoundId(game.seed, state.trial, t))
    last_prices = [own.last.retail_price for own in state.retailers]
    contexts = [
        Context(now.round_id.for_another(1 + i), now.features, None, rivals_of(i, last_prices))
        for i in range(len(retailers))
    ]

    # Of `game.players`, only the supplier's moves are used, and `state.players` is her state.
    her_state, her_beliefs = supplier.believe(state.players, now)
    her_state, wholesale_price = supplier.post(her_state, her_beliefs, now)
    each = zip(retailers, state.retailers, contexts, strict=True)
    answered = [x.answer(own, opening, wholesale_price, context) for x, own, context in each]
    states, believed, answers = map(list, zip(*answered, strict=True))
    answers = _as_played(game, answers, wholesale_price, opening.lasts, contexts[0])

    prices, trades = [answer.retail_price for answer in answers], []
    for i, (retailer, context) in enumerate(zip(retailers, contexts, strict=True)):
        rival_prices = rivals_of(i, prices)
        trades.append(_clear(game, market, wholesale_price, answers[i], rival_prices, context))
        states[i] = retailer.learn(
            states[i], opening, believed[i], trades[i], rival_prices, context
        )
    total = JointTrade.of(trades)
    her_state = supplier.learn(her_state, her_beliefs, Observation(total, total.demand), now)

    state = state._replace(players=her_state, retailers=tuple(states))
    beliefs = BeliefsOfMany(believed[0], her_beliefs.leader, tuple(believed))
    return round.with_round_added(game, state, beliefs, market, now), beliefs


def _as_played(
    game: Game, answers: list[Answer], wholesale_price: Real, is_opening: Array, first: Context
) -> list[Answer]:
    """Force any deviation, and place the orders of the retailers who choose only a price."""
    market, curve = game.oligopoly, game.truth.curve
    followers = game.structure.policy.followers(len(answers))
    has_no_order = [follower.traits.chooses_only_price for follower in followers]

    def deviation() -> Answer:
        price, _ = market.best_answer(curve, wholesale_price, first.rival_prices)
        order = market.best_order(curve, wholesale_price, price, first.rival_prices)
        return select(is_opening, answers[0], Answer(price, order))

    # A Q-learner deviates in his own step, since he must keep to his choices and learn from it.
    if (forced := game.structure.forced_round) and not has_no_order[0]:
        answers = [in_one_round(first.round == forced, deviation, answers[0]), *answers[1:]]
    prices = [computed_once(answer.retail_price) for answer in answers]

    def order(i: int) -> Real:
        if not has_no_order[i]:
            return answers[i].order
        best = market.best_order(curve, wholesale_price, prices[i], rivals_of(i, prices))
        return jnp.where(is_opening, answers[i].order, best)

    return [Answer(price, computed_once(order(i))) for i, price in enumerate(prices)]


def _clear(
    game: Game,
    market: Market,
    wholesale_price: Real,
    answer: Answer,
    rival_prices: tuple[Real, ...],
    now: Context,
) -> Trade:
    """Draw one retailer's demand, and return his trade.

    Once all prices are set, his mean demand is one number. `LINEAR` only adds the noise to it.
    """
    own = game.oligopoly.demand_at(market.curve, answer.retail_price, rival_prices)
    noise = now.draws(Stream.DEMAND).normal()
    demand = computed_once(LINEAR.at_noise(own, answer.retail_price, noise))
    return Trade(wholesale_price, *answer, demand, market.curve.terms)


def start(game: Game, trial: Array) -> State:
    """Return the state of one trial before its first round."""
    followers = game.structure.policy.followers()
    is_needed = any(follower.traits.chooses_only_price for follower in followers)
    return _start(game, trial, _first_price(game, trial) if is_needed else 0.0)


def _start(game: Game, trial: Array, first_price: Real) -> State:
    state = round.start(game, trial)
    game = game.in_market(state.market)

    def earlier_sale(index: Array) -> tuple[Context, Observation]:
        return game.market.earlier_sale(RoundId(game.seed, trial, index))

    retailers = tuple(retailer.init(earlier_sale) for retailer in game.competitors(first_price))
    players = state.players._replace(last=JointTrade.of([own.last for own in retailers]))
    return state._replace(players=players, retailers=retailers)


def _first_price(game: Game, trial: Array) -> Real:
    """Return the first wholesale price after the opening, by playing a trial that far beforehand.

    A Q-learner's first table depends on that price, and a round must not write a whole table. No
    follower has any effect until then, so LNPG's stands in for each Q-learner.
    """
    followers = game.structure.policy.followers(game.structure.market.retailers)
    stand_ins = [lnpg.MYOPIC if x.traits.chooses_only_price else x for x in followers]
    game = game.with_parts(follower=FollowerList.of(stand_ins))

    def play_next(progress: tuple[Array, State]) -> tuple[Array, State]:
        t = progress[0] + 1
        return t, round.fold(game, play(game, progress[1], t)[0], t)

    def is_opening(progress: tuple[Array, State]) -> Array:
        return progress[1].players.opening.included(progress[0]) & (progress[0] < LONGEST_OPENING)

    _, state = lax.while_loop(is_opening, play_next, (jnp.int32(0), _start(game, trial, 0.0)))
    return state.last_trade.wholesale_price


@dataclass(frozen=True)
class CompetitionRules(NewsvendorRules):
    """The rules of the games that have several retailers. `Rules` describes each method."""

    def init(self, game: Game, trial: Array) -> State:
        """Draw the trial's market, and start the supplier and every retailer."""
        return start(game, trial)

    def play(self, game: Game, state: State, t: Array) -> tuple[State, Beliefs]:
        """Play one round, and return what everyone believed in it too."""
        return play(game, state, t)

    def fold(self, game: Game, state: State, t: Array) -> State:
        """Fold the sums of the metrics and of every estimator."""
        pairs = zip(game.competitors(), state.retailers, strict=True)
        folded = tuple(retailer.fold(own) for retailer, own in pairs)
        retailers = select(t % FOLD_EVERY == 0, folded, state.retailers)
        return super().fold(game, state, t)._replace(retailers=retailers)

    def extra_rounds(self, values: GameValues) -> Iterable[int]:
        """Return the rounds around any forced deviation."""
        forced = self.structure.forced_round
        return [forced + offset for offset in AROUND_DEVIATION] if forced else []

    @property
    def has_long_round(self) -> bool:
        """True, since the round holds the code of each retailer."""
        return True

    @property
    def table_size(self) -> int:
        """The number of entries in all the retailers' tables."""
        return sum(self._table_sizes)

    @property
    def trial_axes(self) -> PyTree:
        """A `State` that has an axis in place of each field: 0 for a Q-learner's, and else −1."""
        retailers = tuple(CompetitorState(-1, 0 if x else -1, -1) for x in self._table_sizes)  # type: ignore[arg-type]
        return State(*[-1] * (len(State._fields) - 1), retailers)  # type: ignore[arg-type,call-arg]

    @property
    def _table_sizes(self) -> list[int]:
        retailers, options = self.structure.market.retailers, dict(self.structure.static)
        followers = self.structure.policy.followers(retailers)
        return [follower.traits.table_size(options, retailers) for follower in followers]
