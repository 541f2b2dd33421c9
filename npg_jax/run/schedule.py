"""Which rounds are recorded, and the legs in which a batch gets through them."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from npg_jax.engine.kernel import STRIDE

LONGEST_LEG = 2048
"""Rounds per call. It bounds the wait for a progress update, a checkpoint or Ctrl-C."""

# Twenty round numbers a decade, nearly even on a log axis.
_DECADE = (10, 11, 12, 14, 16, 18, 20, 22, 25, 28, 32, 36, 40, 45, 50, 56, 63, 70, 80, 90)


@lru_cache(maxsize=8)
def recorded_rounds(horizon: int) -> np.ndarray:
    """The first 30 rounds, 20 a decade, 100 to 250 evenly spaced, and the last."""
    powers = [10**power for power in range(int(math.log10(horizon)) + 1)]
    step = next(m * power for power in powers for m in (1, 2, 5) if horizon <= 250 * m * power)
    logarithmic = (number * power for power in powers for number in _DECADE)
    rounds = {*range(1, 31), *logarithmic, *range(step, horizon, step), horizon}
    return np.array(sorted(t for t in rounds if t <= horizon))


class Leg(NamedTuple):
    played: int
    end: int
    stops: np.ndarray
    """Always as long as the pace allows, padded with the leg's last round."""
    records: slice
    """The recorded rounds that its first stops are."""


class Pace(NamedTuple):
    stops: int
    """Recorded rounds per call of the engine. It bounds the memory that records take."""
    stride: int
    """Legs end at multiples of this."""

    @property
    def no_rounds(self) -> Leg:
        return Leg(0, 0, np.zeros(self.stops, np.int32), slice(0, 0))


PACES = {"cpu": Pace(16, 1), "gpu": Pace(STRIDE, STRIDE)}


def legs(rounds: np.ndarray, pace: Pace, played: int = 0) -> Iterator[Leg]:
    while played < rounds[-1]:
        first, limit = int(np.searchsorted(rounds, played, side="right")), played + LONGEST_LEG
        if first + pace.stops < len(rounds):
            limit = min(limit, int(rounds[first + pace.stops] - 1) // pace.stride * pace.stride)
        records = slice(first, int(np.searchsorted(rounds, limit, side="right")))
        stops = rounds[records]
        end = int(stops[-1] + -stops[-1] % pace.stride) if len(stops) else limit
        stops = np.pad(stops, (0, pace.stops - len(stops)), constant_values=end)
        yield Leg(played, end, stops.astype(np.int32), records)
        played = end
