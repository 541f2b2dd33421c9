"""When a scenario has had enough trials: the rule behind the key `tolerance`.

The means are examined only at fixed numbers of trials, called *looks*, so the trials that are
played do not depend on the devices or on resuming. A scenario stops at the first look at which all
of its cells are precise enough. `python -m experiments.coverage` measures how often the intervals
still hold the true mean.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from npg_jax.config.study import Study
from npg_jax.store.results import GROUPS

FIRST_LOOK = GROUPS
"""The trials at the first look. Rare lost trials drive a mean, and a smaller sample that has met
none of them looks precise when it is not. This many also give every scenario all of its groups."""


def looks(trials: int, tolerance: float | None, first: int = FIRST_LOOK) -> list[int]:
    """The numbers of trials at which play may stop: `first` and its doublings, and `trials`."""
    doublings = (first * 2**power for power in range(trials.bit_length()))
    return [*(count for count in doublings if tolerance and count < trials), trials]


def half_width(stderr: np.ndarray, trials: np.ndarray | int) -> np.ndarray:
    """Half the width of the 95% interval of a mean. It is NaN for a single trial."""
    return stdtrit(trials - 1, 0.975) * stderr


def is_precise(
    mean: np.ndarray,
    stderr: np.ndarray,
    trials: np.ndarray | int,
    tolerance: float,
    rounding: np.ndarray | float,
) -> np.ndarray:
    """Whether each mean needs no further trials.

    Args:
        mean: The final mean regrets. That of a failed cell is NaN, and it needs no more trials.
        stderr: Their standard errors.
        trials: The trials behind each mean. One trial gives no interval, and is never enough.
        tolerance: The share of a mean that half of its 95% interval may reach.
        rounding: The regret below which there is only rounding error. A mean that is known to be
            so small counts as zero, of which no share could be reached.
    """
    error = half_width(stderr, trials)
    is_zero = np.maximum(abs(mean), error) <= rounding
    return (error <= tolerance * abs(mean)) | is_zero | np.isnan(mean)


class Scenarios(NamedTuple):
    """Scenarios that stop together, with the keys of all of their cells."""

    names: tuple[str, ...]
    keys: frozenset[str]


def stopping_together(study: Study) -> list[Scenarios]:
    """Give each scenario a set of its own, unless it shares a cell, which is played only once."""
    by_scenario: dict[str, set[str]] = {}
    for cell, key in zip(study.cells, study.keys, strict=True):
        by_scenario.setdefault(cell.scenario, set()).add(key)
    owner: dict[str, Scenarios] = {}
    for name, keys in by_scenario.items():
        sharing = sorted({owner[key] for key in keys if key in owner})
        names = (*(other for x in sharing for other in x.names), name)
        joined = Scenarios(names, frozenset(keys).union(*(x.keys for x in sharing)))
        owner |= dict.fromkeys(joined.keys, joined)
    return list(dict.fromkeys(owner[key] for key in study.keys))
