"""One round of one trial, as a pure function.

`play` is the round. A sweep reaches it through `newsvendor_rules.py`, and `play_round` is the same
round for a user's own loops. The last part of this file plays a few trials outside any sweep, for
the checks of users' parts.
"""

import contextlib
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from npg_jax.agents.parts import as_vector
from npg_jax.agents.players import Beliefs, Players, PlayersState
from npg_jax.engine.compiling import UNOPTIMISED, known_options
from npg_jax.engine.game import Game, is_traced
from npg_jax.engine.measuring import Totals
from npg_jax.engine.metrics import Round
from npg_jax.errors import Caution, InputError, quote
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

    @property
    def last_trade(self) -> Trade:
        """The last round with its true demand, even if the players saw only its sales."""
        seen = self.players.last
        return seen if self.hidden_demand is None else seen._replace(demand=self.hidden_demand)


def checked_trials(given: Any, count: int = 1) -> np.ndarray:
    """Return the indices of `count` trials as a vector of integers, or else refuse them."""
    with contextlib.suppress(ValueError):  # NumPy refuses a list of lists of several lengths.
        trials = np.atleast_1d(given)
        if trials.dtype.kind in "iuf" and trials.shape == (count,):
            exact = trials.astype(float)
            if ((exact >= 0) & (exact < 2**32) & (exact == np.floor(exact))).all():
                return trials.astype(np.int64)
    wanted = "a whole number" if count == 1 else f"a list of {count} whole numbers"
    raise InputError(f"trial must be {wanted} from 0 to 2³² − 1, not {quote(given)}.")


def init_state(game: Game, trial: ArrayLike) -> State:
    """Return the state of one trial before its first round.

    Args:
        game: A game from `make_game`.
        trial: The trial's index, from 0. It meets the market and the noise of that trial in a
            sweep that has the game's seed.

    Returns:
        The state to give to `play_round`. It is a pytree of arrays.

    Raises:
        InputError: If `trial` is not a whole number from 0 to 2³² − 1. A traced one is not checked.
    """
    if not is_traced(trial):
        trial = np.uint32(checked_trials(trial)[0])
    elif not jnp.issubdtype(jnp.result_type(trial), jnp.integer):
        message = "trial is a traced float, so any fraction is dropped. Give it as an integer."
        warnings.warn(message, Caution, stacklevel=2)
    trial = jnp.asarray(trial).astype(jnp.uint32)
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
    played = _as_round(game, state, beliefs, market, now)
    counts = t > game.structure.warmup if game.structure.warmup else None
    return state._replace(totals=game.structure.tally.add(state.totals, played, counts)), beliefs


def play_round(game: Game, state: State, t: ArrayLike) -> tuple[State, dict[str, Array]]:
    """Play one round of one trial.

    The function is pure, so it works under `jax.jit`, `vmap` and `grad`, and
    `functools.partial(play_round, game)` is a step for `jax.lax.scan`.

    Args:
        game: A game from `make_game`.
        state: The state that `init_state` or the last call returned.
        t: The number of the round, from 1.

    Returns:
        The next state, and a dict of scalars: each metric that a sweep records by default, the
        game's `extra_metrics`, and the round's `demand`. The regrets are sums over the rounds so
        far.

    Example:
        >>> from functools import partial
        >>> import jax, jax.numpy as jnp
        >>> import npg_jax
        >>> game = npg_jax.make_game("lnpg", theta0=73, theta1=7, sigma=3.2, kappa=1)
        >>> state = npg_jax.init_state(game, trial=0)
        >>> _, rounds = jax.lax.scan(partial(npg_jax.play_round, game), state, jnp.arange(1, 101))
        >>> rounds["leader_regret"].shape
        (100,)
    """
    t = jnp.asarray(t).astype(jnp.int32)
    return finish_round(game, *play(game, state, t), t)


def finish_round(
    game: Game, state: State, beliefs: Beliefs, t: Array
) -> tuple[State, dict[str, Array]]:
    """Turn what `play` returned for round `t` into what `play_round` returns."""
    state = fold(game, state, t)
    demand = jnp.asarray(state.last_trade.demand)
    return state, {**measure(game, state, beliefs, t), "demand": demand}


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
    )


def _play_trial(game: Game, trial: Array, horizon: int) -> dict[str, Array]:
    rounds = jnp.arange(1, horizon + 1)
    return lax.scan(partial(play_round, game), init_state(game, trial), rounds)[1]


def every_round(games: Game, trials: Array, horizon: int) -> dict[str, Array]:
    """Return the metrics of every round of a few trials, with the axes (game, trial, round)."""
    play_all = jax.vmap(jax.vmap(partial(_play_trial, horizon=horizon), (None, 0)), (0, None))
    return jax.jit(play_all, compiler_options=known_options(UNOPTIMISED))(games, trials)


def one_by_one(game: Game, trials: int, horizon: int) -> dict[str, Array]:
    """Return the metrics of every round of the first trials, which are played without `vmap`."""

    def play_all(game: Game) -> dict[str, Array]:
        return lax.map(partial(_play_trial, game, horizon=horizon), jnp.arange(trials))

    return jax.jit(play_all, compiler_options=known_options(UNOPTIMISED))(game)
