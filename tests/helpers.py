import os
import warnings
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npg_jax
from experiments.common.rates import per_round
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.engine import compiling, kernel
from npg_jax.engine.compiling import UNOPTIMISED, known_options

SMALL_BLOCKS = {"block_size": 16}  # Sweeps of any size then share one compilation.
ROOT = Path(__file__).parents[1]
PAPER = {
    "fig5": {"theta0": 18, "theta1": 7, "sigma": 3.2, "kappa": 3},
    "fig8a": {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1},
    "fig8b": {"theta0": 80, "theta1": 11, "sigma": 3.2, "kappa": 1},
    "fig8c": {"theta0": 40, "theta1": 5, "sigma": 5.8, "kappa": 0.05},
}
OTHERS = {
    "noisy": {"theta0": 30, "theta1": 1, "sigma": 8, "kappa": 0.2},
    "thousands": {"theta0": 5000, "theta1": 250, "sigma": 300, "kappa": 30},
    "cheap": {"theta0": 12, "theta1": 12, "sigma": 1, "kappa": 1},
}
DUOPOLY = PAPER["fig8a"] | {"retailers": 2, "substitution": 2}
THREE = PAPER["fig8b"] | {"cost": 1, "retailers": 3, "substitution": 1.5}
CALVANO = {"demand": "logit", "theta0": 1, "theta1": 4, "midpoint": 2, "sigma": 0, "kappa": 0}
CALVANO |= {"price_max": 10, "retailers": 2}
SMALL = """\
seed: 0
trials: 64
horizon: 60
policies: [lnpg]
scenarios:
  - {name: a, theta0: 73, theta1: 7, sigma: 3.2, kappa: 1}
"""


def scenarios(markets):
    return [{"name": name, **market} for name, market in markets.items()]


def study(market, **keys):
    """The plan of a tiny study of LNPG in one market."""
    config = {"trials": 2, "horizon": 9, "policies": ["lnpg"]}
    return plan(load(config | {"scenarios": scenarios({"a": market})} | keys))


def write_small(path="small.yaml"):
    Path(path).write_text(SMALL)
    return path


def quick_jit(function):
    return jax.jit(function, compiler_options=known_options(UNOPTIMISED))


unoptimised_kernel = lru_cache(kernel.MOST_KERNELS)(kernel.kernel.__wrapped__)


@contextmanager
def unoptimised_sweeps():
    """Small sweeps compile in a third of the time, and play ten times as slowly.

    That pays below a million trial-rounds a kernel. The code rounds differently from a user's, so
    it is kept apart in memory and on disk, and its digits are not those of another process.
    """
    folder = Path(os.environ["JAX_COMPILATION_CACHE_DIR"], "unoptimised")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "QUICK_CPU_OPTIONS", UNOPTIMISED)
        patch.setattr(kernel, "kernel", unoptimised_kernel)
        patch.setattr("npg_jax.engine.cache.folder", lambda: folder)
        yield


@cache
def _scan():
    def scan(game, state, played):
        return jax.lax.scan(partial(npg_jax.play_round, game), state, played + jnp.arange(1, 201))

    return quick_jit(scan)


def play(policy, market, horizon=200, trial=0, seed=0, double=True):
    """One trial through the public round: each metric, by round. Horizons share a compilation."""
    with jax.enable_x64(double):
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of bad settings.
            game, stretches = npg_jax.make_game(policy, seed=seed, **market), []
        state = npg_jax.init_state(game, trial)
        for played in range(0, horizon, 200):
            state, rounds = _scan()(game, state, played)
            stretches.append(rounds)
    return {name: np.concatenate([s[name] for s in stretches])[:horizon] for name in rounds}


def slope(results, regret, start, end):
    """Mean regret a round between two recorded rounds."""
    return per_round(results[regret].sel(statistic="mean"), start, end)


def normals(*effects, **keys):
    return [{"name": f"x{i}", "kind": "normal", "effect": e, **keys} for i, e in enumerate(effects)]


def run_saved_program(name, replacements=None):
    """Run the program that the page on agents saves under this name, and return what it defines."""
    text = (ROOT / "docs/agents.md").read_text().partition(f"# {name}\n")[2].partition("```")[0]
    for old, new in (replacements or {}).items():
        text = text.replace(old, new)
    exec(text, names := {})
    return names
