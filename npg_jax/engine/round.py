"""One round of one trial."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from npg_jax.agents.opening import Opened, PlayersState
from npg_jax.agents.parts import vector
from npg_jax.agents.players import Beliefs
from npg_jax.engine.game import Game
from npg_jax.engine.metrics import Round
from npg_jax.market.market import Context, Market
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.compiler import select
from npg_jax.numerics.draws import RoundId, Stream
from npg_jax.numerics.sums import FOLD_EVERY, Sum


class State(NamedTuple):
    trial: Array
    players: PlayersState
    totals: dict[str, Sum]
    """Of the cumulative metrics."""
    hidden_demand: Real | None
    """The last round's, if the players saw only its sales."""


def init_state(game: Game, trial: ArrayLike) -> State:
    """The state before round 1 of the trial with this index."""
    trial, market = jnp.asarray(trial).astype(jnp.uint32), game.market
    players = game.players.init(lambda index: market.earlier_sale(RoundId(game.seed, trial, index)))
    totals = {name: Sum.zero() for name in game.structure.summed}
    return State(trial, players, totals, None if market.information.sees_demand else jnp.zeros(()))


def play(
    game: Game, state: State, t: Array, players: Opened | None = None
) -> tuple[State, Beliefs]:
    """Round `t`. With LNPG's parts this is Algorithm 1."""
    players = players or game.players

    market, now = game.market.reveal(RoundId(game.seed, state.trial, t))
    memory, outlooks = players.believe(state.players, now)
    memory, wholesale_price = players.post(memory, outlooks, now)
    memory, outlooks, answer = players.answer(memory, outlooks, wholesale_price, now)
    demand, observation = market.clear(wholesale_price, answer, now.draws(Stream.DEMAND).normal())
    memory = players.learn(memory, outlooks, observation, now)

    state = State(
        state.trial, memory, state.totals, None if market.information.sees_demand else demand
    )
    return _accumulate(game, state, _review(game, state, outlooks, market, now)), outlooks


def review(game: Game, state: State, outlooks: Beliefs, t: Array) -> Round:
    """Round `t` as a metric sees it, from what `play` returned."""
    return _review(game, state, outlooks, *game.market.reveal(RoundId(game.seed, state.trial, t)))


def _review(game: Game, state: State, outlooks: Beliefs, market: Market, now: Context) -> Round:
    (memory, climb), hidden = state.players, state.hidden_demand
    return Round(
        number=now.round,
        features=vector(now.features),
        trade=memory.last if hidden is None else memory.last._replace(demand=hidden),
        is_opening=climb.held(now.round),
        outlooks=outlooks,
        params=game.players.params,
        market=market,
        benchmark=game.benchmark(market),
    )


def _accumulate(game: Game, state: State, played: Round) -> State:
    metrics = game.structure.summed
    totals = {name: sum.add(metrics[name].function(played)) for name, sum in state.totals.items()}
    return state._replace(totals=totals)


def measure(game: Game, state: State, outlooks: Beliefs, t: Array) -> dict[str, Array]:
    """Every metric, after round `t`."""
    played = review(game, state, outlooks, t)
    return {
        name: state.totals[name].value if metric.cumulative else jnp.array(metric.function(played))
        for name, metric in game.structure.metrics
    }


def measure_and_count(game: Game, state: State, outlooks: Beliefs, t: Array) -> dict[str, Array]:
    counts = {name: state.totals[name].value for name in game.structure.counters}
    return measure(game, state, outlooks, t) | counts


def settle(game: Game, state: State, t: Array) -> State:
    """Tidy the running sums, if round `t` is due for it. No value changes but by rounding."""
    totals = {name: total.fold() for name, total in state.totals.items()}
    tidy = state._replace(players=game.players.settle(state.players), totals=totals)
    return select(t % FOLD_EVERY == 0, tidy, state)


def play_round(game: Game, state: State, t: ArrayLike) -> tuple[State, dict[str, Array]]:
    """Play round `t`, counted from 1. Returns the next state, and the round's metrics and demand.

    It is pure, and `functools.partial(play_round, game)` is a step for `jax.lax.scan`.
    """
    t = jnp.asarray(t).astype(jnp.int32)
    return conclude(game, *play(game, state, t), t)


def conclude(
    game: Game, state: State, outlooks: Beliefs, t: Array
) -> tuple[State, dict[str, Array]]:
    state = settle(game, state, t)
    demand = jnp.asarray(review(game, state, outlooks, t).trade.demand)
    return state, {**measure(game, state, outlooks, t), "demand": demand}
