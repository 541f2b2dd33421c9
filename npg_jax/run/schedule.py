"""Which rounds are recorded, and the legs in which a batch gets through them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

STOPS = 16
"""Recorded rounds per call of the engine. It bounds the memory that records take."""
LONGEST_LEG = 2048
"""Rounds per call. It bounds the wait for a progress update, a checkpoint or Ctrl-C."""

# Twenty round numbers a decade, nearly even on a log axis.
_DECADE = (10, 11, 12, 14, 16, 18, 20, 22, 25, 28, 32, 36, 40, 45, 50, 56, 63, 70, 80, 90)


def recorded_rounds(horizon: int) -> np.ndarray:
    """The first 30 rounds, 20 a decade, 100 to 250 evenly spaced, and the last."""
    powers = [10**power for power in range(int(math.log10(horizon)) + 1)]
    step = next(m * power for power in powers for m in (1, 2, 5) if horizon <= 250 * m * power)
    logarithmic = (number * power for power in powers for number in _DECADE)
    rounds = {*range(1, 31), *logarithmic, *range(step, horizon, step), horizon}
    return np.array(sorted(t for t in rounds if t <= horizon))


class Leg(NamedTuple):
    played: int
    stops: np.ndarray
    """Always `STOPS` long, padded with the leg's last round."""
    records: slice
    """The recorded rounds that its first stops are."""

    @property
    def end(self) -> int:
        return int(self.stops[-1])


NO_ROUNDS = Leg(0, np.zeros(STOPS, np.int32), slice(0, 0))


def legs(rounds: np.ndarray, played: int = 0) -> Iterator[Leg]:
    while played < rounds[-1]:
        first, reachable = np.searchsorted(rounds, [played, played + LONGEST_LEG], side="right")
        records = slice(first, min(reachable, first + STOPS))
        stops = rounds[records] if reachable > first else np.array([played + LONGEST_LEG])
        leg = Leg(played, np.pad(stops, (0, STOPS - len(stops)), "edge").astype(np.int32), records)
        yield leg
        played = leg.end
