"""JAX as one would first write it: the leader evaluates the whole price grid."""

from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from experiments.benchmark.baselines import market
from experiments.benchmark.baselines.arrays import Array, Library, Trials

JAX = Library(jnp, jax.scipy.special)


def _whole_grid(state: Trials, slope: Array, choke: Array) -> Array:
    grid = jnp.asarray(market.GRID)
    return grid[jnp.argmax(grid[None] * JAX.order(slope[:, None], choke[:, None], grid[None]), 1)]


@partial(jax.jit, static_argnums=(0, 1))
def _play(trials: int, horizon: int) -> Array:
    def step(state: Trials, t: Array) -> tuple[Trials, None]:
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), t), (trials,))
        return JAX.play_round(state, t, noise, _whole_grid), None

    return jax.lax.scan(step, JAX.start(trials), jnp.arange(1, horizon + 1))[0].regrets


def play(trials: int, horizon: int) -> Array:
    """Play the trials, and return their three final regrets, with the shape (3, trials)."""
    return np.asarray(_play(trials, horizon))
