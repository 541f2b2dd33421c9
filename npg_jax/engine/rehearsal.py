"""Trying a game outside any sweep: playing a few trials."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from npg_jax.engine.game import Game
from npg_jax.engine.round import init_state, play_round
from npg_jax.engine.sharding import known_options

_UNOPTIMISED = {  # So few rounds are played that compiling is all of the time.
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def _play_trial(game: Game, trial: Array, horizon: int) -> dict[str, Array]:
    rounds = jnp.arange(1, horizon + 1)
    return lax.scan(partial(play_round, game), init_state(game, trial), rounds)[1]


def every_round(games: Game, trials: Array, horizon: int) -> dict[str, Array]:
    """What `play_round` returns, with the axes (game, trial, round)."""
    play_all = jax.vmap(jax.vmap(partial(_play_trial, horizon=horizon), (None, 0)), (0, None))
    return jax.jit(play_all, compiler_options=known_options(_UNOPTIMISED))(games, trials)


def one_by_one(game: Game, trials: int, horizon: int) -> dict[str, Array]:
    """What `play_round` returns in the first trials, which are played without `vmap`."""

    def play_all(game: Game) -> dict[str, Array]:
        return lax.map(partial(_play_trial, game, horizon=horizon), jnp.arange(trials))

    return jax.jit(play_all, compiler_options=known_options(_UNOPTIMISED))(game)
