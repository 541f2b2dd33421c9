"""How trials are dealt out: into rows, rows into blocks, and blocks into batches.

A block is one call of the engine, sized to stay in a CPU's cache or to fill a GPU. The blocks of a
batch advance through the rounds together, so that their records can be ranked for quantiles.
"""

from math import ceil
from typing import NamedTuple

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
