"""Playing single trials outside any sweep, under whichever rules their game has.

`init_state` and `play_round` are for a user's own loops and for the environments of `rl/`. The last
part of this file plays a few trials for the checks of users' parts.
"""

import contextlib
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from npg_jax.agents.players import Beliefs
from npg_jax.engine.competition import CompetitionRules
from npg_jax.engine.compiling import UNOPTIMISED, known_options
from npg_jax.engine.game import Game, GameStructure, is_traced
from npg_jax.engine.newsvendor_rules import NewsvendorRules
from npg_jax.engine.round import State, measure
from npg_jax.errors import Caution, InputError, quote


def rules_of(
    structure: GameStructure, taken_names: frozenset[str] = frozenset()
) -> NewsvendorRules:
    """Return the rules for one retailer or for several. The arguments are the rules' fields."""
    kind = CompetitionRules if structure.market.retailers > 1 else NewsvendorRules
    return kind(structure, taken_names)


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
    return rules_of(game.structure).init(game, jnp.asarray(trial).astype(jnp.uint32))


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
    return finish_round(game, *rules_of(game.structure).play(game, state, t), t)


def finish_round(
    game: Game, state: State, beliefs: Beliefs, t: Array
) -> tuple[State, dict[str, Array]]:
    """Turn what the rules' `play` returned for round `t` into what `play_round` returns."""
    state = rules_of(game.structure).fold(game, state, t)
    demand = jnp.asarray(state.last_trade.demand)
    return state, {**measure(game, state, beliefs, t), "demand": demand}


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
