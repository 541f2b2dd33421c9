"""Dividing a study into jobs, each of which one host plays on its own.

How trials are dealt out: into rows, rows into blocks, and blocks into batches.

A block is one call of the engine, sized to stay in a CPU's cache or to fill a GPU. The blocks of a
batch advance through the rounds together, so that their records can be ranked for quantiles.

Which rounds are recorded, and the segments in which a batch gets through them.
"""

import hashlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from math import ceil
from typing import NamedTuple

import numpy as np

from npg_jax.config.fingerprints import package_digest
from npg_jax.config.study import Cell, Study
from npg_jax.engine.game import GameStructure
from npg_jax.engine.kernel import STRIDE
from npg_jax.store.names import QUANTILE_TRIALS

VECTOR = 16  # Rows are whole vectors, so that every trial takes the same machine code.
_WIDEST = 256
BLOCK_SIZES = {"cpu": 5120, "gpu": 262_144}
"""Trials per device in one block."""


class Capacity(NamedTuple):
    """What work is divided by: the first host's devices, and the number of hosts."""

    devices: int
    kind: str
    hosts: int = 1


class Layout(NamedTuple):
    width: int
    """Trials in a row."""
    rows: int
    """Rows in a cell."""
    cells: int
    """Cells in a batch."""
    batch_rows: int
    """Rows of each of those cells in a batch."""
    device_rows: int
    """The most rows that a device plays at once."""

    @property
    def batches(self) -> int:
        return ceil(self.rows / self.batch_rows)

    def block_rows(self, devices: int) -> int:
        even = evenly(self.cells * self.batch_rows, devices * self.device_rows)
        return devices * ceil(even / devices)


def lay_out(trials: int, ranked: int, cells: int, capacity: Capacity, block_size: int) -> Layout:
    """An even split, with little padding, of `cells` cells that share a kernel.

    The first batch of a cell holds its first `ranked` trials.
    """
    width = VECTOR * ceil(trials / ceil(trials / min(_WIDEST, block_size)) / VECTOR)
    rows, device_rows = ceil(trials / width), max(block_size // width, 1)
    full_block = capacity.devices * device_rows
    full_batch = full_block * ceil(QUANTILE_TRIALS / width / full_block)
    together = evenly(cells, max(min(full_batch // rows, cells // capacity.hosts), 1))
    most_rows = min(full_batch, ceil(rows * cells / capacity.hosts))
    batch_rows = max(evenly(rows, most_rows), ceil(ranked / width))
    return Layout(width, rows, together, batch_rows, device_rows)


def evenly(total: int, most: int) -> int:
    """The size of the fewest equal parts of `total` that are no larger than `most`."""
    return ceil(total / ceil(total / most))


_JOBS_PER_HOST = 4  # At least, where the trials allow it, so that a slow host can take fewer.


class Job(NamedTuple):
    """Cells that are played together, over all of their trials or a range of them."""

    cells: dict[str, Cell]
    layout: Layout
    batches: range
    trials: range
    name: str
    """Of its checkpoint. Another release may lay states out otherwise, so it has other names."""

    @property
    def size(self) -> int:
        """The trials of all its cells."""
        return len(self.cells) * len(self.trials)

    @property
    def first(self) -> Cell:
        return next(iter(self.cells.values()))


def jobs(study: Study, missing: Iterable[str], capacity: Capacity) -> Iterator[Job]:
    """The jobs that play the cells with these keys.

    Layouts follow the whole study and not what is missing, so a resumed run rounds alike.
    """
    by_rules: dict[GameStructure, dict[str, Cell]] = {}
    for key, cell in zip(study.keys, study.cells, strict=True):
        by_rules.setdefault(cell.structure, {}).setdefault(key, cell)
    config, waiting = study.config, set(missing)
    block_size = config.block_size or BLOCK_SIZES[capacity.kind]
    for cells in by_rules.values():
        layout = lay_out(config.trials, config.ranked_trials, len(cells), capacity, block_size)
        parts = ceil(_JOBS_PER_HOST * capacity.hosts / len(cells)) if capacity.hosts > 1 else 1
        span = evenly(layout.batches, ceil(layout.batches / parts))
        keys = [key for key in cells if key in waiting]
        waiting.difference_update(keys)
        for start in range(0, len(keys), layout.cells):
            together = {key: cells[key] for key in keys[start : start + layout.cells]}
            for first in range(0, layout.batches, span):
                batches = range(layout.batches)[first : first + span]
                yield _job(study, together, layout, batches, capacity.kind)


def _job(study: Study, cells: dict[str, Cell], layout: Layout, batches: range, kind: str) -> Job:
    size = layout.batch_rows * layout.width
    trials = range(study.config.trials)[batches.start * size : batches.stop * size]
    contents = replace(study.contents, traces={})  # Those differ between hosts' versions of JAX.
    described = [*cells, layout.width, size, trials, kind, contents, package_digest()]
    name = hashlib.sha256(repr(described).encode()).hexdigest()[:24]
    return Job(cells, layout, batches, trials, name)


LONGEST_SEGMENT = 2048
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


class Segment(NamedTuple):
    played: int
    end: int
    stops: np.ndarray
    """Always as long as the pace allows, padded with the segment's last round."""
    records: slice
    """The recorded rounds that its first stops are."""


class Pace(NamedTuple):
    stops: int
    """Recorded rounds per call of the engine. It bounds the memory that records take."""
    stride: int
    """Legs end at multiples of this."""

    @property
    def no_rounds(self) -> Segment:
        return Segment(0, 0, np.zeros(self.stops, np.int32), slice(0, 0))


PACES = {"cpu": Pace(16, 1), "gpu": Pace(STRIDE, STRIDE)}


def segments(rounds: np.ndarray, pace: Pace, played: int = 0) -> Iterator[Segment]:
    while played < rounds[-1]:
        first, limit = int(np.searchsorted(rounds, played, side="right")), played + LONGEST_SEGMENT
        if first + pace.stops < len(rounds):
            limit = min(limit, int(rounds[first + pace.stops] - 1) // pace.stride * pace.stride)
        records = slice(first, int(np.searchsorted(rounds, limit, side="right")))
        stops = rounds[records]
        end = int(stops[-1] + -stops[-1] % pace.stride) if len(stops) else limit
        stops = np.pad(stops, (0, pace.stops - len(stops)), constant_values=end)
        yield Segment(played, end, stops.astype(np.int32), records)
        played = end
