"""One round of one trial, as a pure function.

`play` is the round of the paper's game, and `competition.py` has the round for several retailers.
The two share the state and the measuring. A sweep reaches them through `newsvendor_rules.py`, and
a user's own loop through `trials.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.competitor import CompetitorState
from npg_jax.agents.parts import as_vector
from npg_jax.agents.players import Beliefs, Players, PlayersState
from npg_jax.engine.game import Game
from npg_jax.engine.measuring import Totals
from npg_jax.engine.metrics import Round
from npg_jax.market.market import Context, Market, Trade
from npg_jax.market.moving import MarketState
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.compiler import select
from npg_jax.numerics.draws import RoundId, Stream
from npg_jax.numerics.sums import FOLD_EVERY


class State(NamedTuple):
    """All that one trial carries from one round to the next."""

    trial: Array
    """The trial's index, which decides its random numbers."""
    players: PlayersState
    totals: Totals
    """The sum so far of each cumulative metric."""
    hidden_demand: Real | None
    """The last round's demand if the players saw only its sales, and otherwise None."""
    market: MarketState | None = None
    """What the trial has drawn from its priors and how far it has drifted, if it has either."""
    stock: Real | None = None
    """What the retailer has kept for the next round, or None if no stock carries over."""
    retailers: tuple[CompetitorState, ...] = ()
    """The state of each of several retailers. `players` then holds only the supplier's."""

    @property
    def last_trade(self) -> Trade:
        """The last round with its true demand, even if the players saw only its sales."""
        seen = self.players.last
        return seen if self.hidden_demand is None else seen._replace(demand=self.hidden_demand)


def start(game: Game, trial: Array) -> State:
    """Draw the trial's market, and give the players any history."""
    drawn = game.variation.init(game.seed, trial) if game.variation else None
    game = game.in_market(drawn)
    market = game.market
    players = game.players.init(lambda index: market.earlier_sale(RoundId(game.seed, trial, index)))
    hidden_demand = None if market.information.sees_demand else jnp.zeros(())
    stock = jnp.zeros(()) if game.terms.has_stock else None
    return State(trial, players, game.structure.tally.start(), hidden_demand, drawn, stock)


def move_market(game: Game, state: State, t: Array) -> tuple[Game, State]:
    """Let any drift take its step before round `t`. The game comes back with that round's curve."""
    if game.variation and state.market:
        moved = game.variation.step(state.market, RoundId(game.seed, state.trial, t))
        state = state._replace(market=moved)
    return game.in_market(state.market), state


def play(
    game: Game, state: State, t: Array, seat: Callable[[Players], Players] | None = None
) -> tuple[State, Beliefs]:
    """Play round `t`. With LNPG's parts this is the paper's Algorithm 1.

    Args:
        game: The market and the policy.
        state: The trial's state after round t − 1.
        t: The number of the round, from 1.
        seat: A function from the game's players to those who play, if an agent replaces one.

    Returns:
        The next state, and what the players believed in this round.
    """
    game, state = move_market(game, state, t)
    players = seat(game.players) if seat else game.players

    market, now = game.market.reveal(RoundId(game.seed, state.trial, t), state.stock)
    memory, beliefs = players.believe(state.players, now)
    memory, wholesale_price = players.post(memory, beliefs, now)
    if memory.contract is not None:  # The rest of the round is on the terms that she has chosen.
        game = game.with_contract(memory.contract)
        players, market, beliefs = (
            game.players,
            market.with_terms(game.terms),
            beliefs.with_terms(game.terms),
        )
    memory, beliefs, answer = players.answer(memory, beliefs, wholesale_price, now)
    demand, observation = market.clear(wholesale_price, answer, now.draws(Stream.DEMAND).normal())
    memory = players.learn(memory, beliefs, observation, now)
    if state.stock is not None:
        state = state._replace(stock=observation.trade.stock_after)

    # The rest adds this round to the regrets, which the players never see.
    hidden_demand = None if market.information.sees_demand else demand
    state = state._replace(players=memory, hidden_demand=hidden_demand)
    return with_round_added(game, state, beliefs, market, now), beliefs


def with_round_added(
    game: Game, state: State, beliefs: Beliefs, market: Market, now: Context
) -> State:
    """Add a round that has been played to the sums of the metrics, unless it is in the warm-up."""
    played = _as_round(game, state, beliefs, market, now)
    counts = now.round > game.structure.warmup if game.structure.warmup else None
    return state._replace(totals=game.structure.tally.add(state.totals, played, counts))


def fold(game: Game, state: State, t: Array) -> State:
    """Correct the running sums for rounding, if round `t` is due for that.

    `numerics/sums.py` explains the method. It keeps float32 accurate, and changes no value.
    """
    totals = {name: total.fold() for name, total in state.totals.items()}
    folded = state._replace(players=game.players.fold(state.players), totals=totals)
    return select(t % FOLD_EVERY == 0, folded, state)


def measure(game: Game, state: State, beliefs: Beliefs, t: Array) -> dict[str, Array]:
    """Return every metric of round `t`, given what `play` returned for it."""
    return game.structure.tally.values(state.totals, review(game, state, beliefs, t))


def review(game: Game, state: State, beliefs: Beliefs, t: Array) -> Round:
    """Return round `t` as a metric sees it, given what `play` returned for it."""
    game = game.in_market(state.market).with_contract(state.players.contract)
    revealed = game.market.reveal(RoundId(game.seed, state.trial, t), state.last_trade.stock_before)
    return _as_round(game, state, beliefs, *revealed)


def _as_round(game: Game, state: State, beliefs: Beliefs, market: Market, now: Context) -> Round:
    return Round(
        number=now.round,
        features=as_vector(now.features),
        trade=state.last_trade,
        is_opening=state.players.opening.included(now.round),
        beliefs=beliefs,
        params=game.players.planning(state.players, now),
        market=market,
        benchmark=game.benchmark(market, now),
        retailers=tuple(retailer.last for retailer in state.retailers),
    )
