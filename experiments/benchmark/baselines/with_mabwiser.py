"""mabwiser's UCB1 as the leader, one bandit per trial, in the NumPy game."""

import numpy as np
from mabwiser.mab import MAB, LearningPolicy

from experiments.benchmark.baselines import market, with_numpy
from experiments.benchmark.baselines.arrays import Array, Trials

_PRICES = np.linspace(0, market.PRICE_MAX, 50)


def play(trials: int, horizon: int) -> Array:
    """Play the trials, and return their three final regrets, with the shape (3, trials)."""
    bandits = [MAB(list(range(len(_PRICES))), LearningPolicy.UCB1(alpha=1)) for _ in range(trials)]
    arms, pulls = np.zeros(trials, int), np.zeros(trials, int)

    def leader(state: Trials, slope: Array, choke: Array) -> Array:
        for k in np.flatnonzero(~state.is_opening):
            if pulls[k]:
                bandits[k].partial_fit([int(arms[k])], [float(state.last_reward[k])])
            arms[k] = pulls[k] if pulls[k] < len(_PRICES) else bandits[k].predict()
            pulls[k] += 1
        return _PRICES[arms]

    return with_numpy.play(trials, horizon, leader)
