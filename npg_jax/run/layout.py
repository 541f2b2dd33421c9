"""How trials are dealt out: into rows, rows into blocks, and blocks into batches.

A block is one call of the engine, sized to stay in a CPU's cache or to fill a GPU. The blocks of a
batch advance through the rounds together, so that their records can be ranked for quantiles.
"""

from math import ceil
from typing import NamedTuple

QUANTILE_TRIALS = 20_000
"""Quantiles come from this many first trials. Means and standard errors come from all."""

VECTOR = 16  # Rows are whole vectors, so that every trial takes the same machine code.
_WIDEST = 256
BLOCK_SIZES = {"cpu": 5120, "gpu": 262_144}
"""Trials per device in one block."""


class Layout(NamedTuple):
    width: int
    """Trials in a row."""
    rows: int
    """Rows in a cell."""
    cells: int
    """Cells in a batch."""
    batch_rows: int
    """Rows of each of those cells in a batch."""
    block_rows: int

    @property
    def batches(self) -> int:
        return ceil(self.rows / self.batch_rows)


def lay_out(trials: int, cells: int, devices: int, block_size: int) -> Layout:
    """An even split, with little padding, of `cells` cells that share a kernel."""
    width = VECTOR * ceil(trials / ceil(trials / min(_WIDEST, block_size)) / VECTOR)
    rows, ranked_rows = ceil(trials / width), ceil(min(trials, QUANTILE_TRIALS) / width)
    full_block = devices * max(block_size // width, 1)
    full_batch = full_block * ceil(QUANTILE_TRIALS / width / full_block)
    together = _evenly(cells, max(full_batch // rows, 1))
    batch_rows = max(_evenly(rows, full_batch), ranked_rows)
    block_rows = devices * ceil(_evenly(together * batch_rows, full_block) / devices)
    return Layout(width, rows, together, batch_rows, block_rows)


def _evenly(total: int, most: int) -> int:
    """The size of the fewest equal parts of `total` that are no larger than `most`."""
    return ceil(total / ceil(total / most))
