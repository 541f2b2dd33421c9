"""Trying a game outside any sweep: tracing it, or playing a few trials."""

import hashlib
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from npg_jax.engine.game import Game
from npg_jax.engine.round import State, init_state, play_round
from npg_jax.engine.sharding import known_options

_UNOPTIMISED = {  # So few rounds are played that compiling is all of the time.
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def traced_digest(game: Game) -> str:
    """A digest of the round as JAX sees it now, which differs between releases of JAX.

    Tracing is where wrong shapes and types show, so this refuses them before any simulation.
    """

    def first_round(game: Game, trial: Array, t: Array) -> tuple[State, dict[str, Array]]:
        return play_round(game, init_state(game, trial), t)

    return hashlib.sha256(jax.jit(first_round).lower(game, 0, 1).as_text().encode()).hexdigest()


@jax.jit
def totals(game: Game, trials: Array, horizon: int) -> dict[str, Array]:
    """The cumulative metrics of the trials with these indices, after the last round."""

    def play_trial(trial: Array) -> dict[str, Array]:
        start = init_state(game, trial)
        end = lax.fori_loop(1, horizon + 1, lambda t, state: play_round(game, state, t)[0], start)
        return {name: total.value for name, total in end.totals.items()}

    return jax.vmap(play_trial)(trials)


def every_round(games: Game, trials: Array, horizon: int) -> dict[str, Array]:
    """What `play_round` returns, with the axes (game, trial, round)."""

    def play_trial(game: Game, trial: Array) -> dict[str, Array]:
        rounds = jnp.arange(1, horizon + 1)
        return lax.scan(partial(play_round, game), init_state(game, trial), rounds)[1]

    play_all = jax.vmap(jax.vmap(play_trial, (None, 0)), (0, None))
    return jax.jit(play_all, compiler_options=known_options(_UNOPTIMISED))(games, trials)
