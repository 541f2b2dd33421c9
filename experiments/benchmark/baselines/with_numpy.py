"""NumPy over all trials at once, with the closed-form argmax. It uses one core."""

from collections.abc import Callable

import numpy as np
import scipy.special

from experiments.benchmark.baselines.arrays import Array, Library

NUMPY = Library(np, scipy.special)


def play(
    trials: int, horizon: int, leader: Callable[..., Array] = NUMPY.closed_form_leader
) -> Array:
    """Play the trials, and return their three final regrets, with the shape (3, trials)."""
    state, random = NUMPY.start(trials), np.random.default_rng(0)
    for t in range(1, horizon + 1):
        state = NUMPY.play_round(state, t, random.standard_normal(trials), leader)
    return state.regrets
