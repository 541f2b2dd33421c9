"""The statistics that devices take of a block's records, so that no trial need be kept.

The kernel reduces each row to two moments. Quartiles are exact, and come from the values on each
side of them, which `summarise` finds on GPUs and `run/batch.py` on a CPU.
"""

import math
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding
from jax.stages import Wrapped

from npg_jax.engine.devices import ROWS
from npg_jax.numerics.arrays import PyTree, namespace
from npg_jax.numerics.compiler import IN_BOUNDS

_RANKED_STEP = 20_000  # A GPU makes room for a multiple of this many ranked trials in each cell.

Values = TypeVar("Values", Array, np.ndarray)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Records:
    """What a block of trials recorded at the stops of one call of the kernel."""

    columns: tuple[str, ...] = field(metadata={"static": True})
    """The names of the metrics, and then of whatever else was recorded."""
    values: Array
    """The recorded values, with the axes (column, stop, row, trial)."""
    moments: Array | None
    """Each row's mean and its sum of squared deviations, with the axes (metric, stop, row, 2).

    A CPU's kernel leaves them out if it is given spare records that have none.
    """


def row_moments(values: Values, counts: Values) -> Values:
    """Return the mean and summed squared deviations of the first `counts` trials of each row.

    A row is short, and its sums are about its first value, so float32 is enough for them. The
    arguments may be NumPy's arrays or JAX's.
    """
    xp = namespace(values)
    is_trial = xp.arange(values.shape[-1], dtype=counts.dtype)[None] < counts[:, None]
    first, count = values[..., :1], counts.astype(values.dtype)
    offsets = xp.where(xp.broadcast_to(is_trial, values.shape), values - first, 0.0)
    total, squares = offsets.sum(-1), (offsets * offsets).sum(-1)
    shift = total / xp.broadcast_to(count, total.shape)
    return xp.stack([first[..., 0] + shift, xp.maximum(squares - total * shift, 0.0)], -1)


def quartile_ranks(count: int) -> np.ndarray:
    """Return three ranks, from 0. Each quartile lies between one of them and the next rank."""
    return ((count - 1) * np.arange(1, 4) // 4).astype(np.int32)


class BatchShape(NamedTuple):
    """How the rows of a batch's blocks make up its cells."""

    cells: int
    rows: int
    """The number of rows in each cell."""
    width: int
    """The number of trials in each row."""
    ranked: int
    """The number of trials of each cell that quartiles are taken from."""


class CellRows(NamedTuple):
    """Where each cell's trials lie among the rows of a batch's blocks, for `summarise`.

    It holds only arrays, whose shapes follow the room in the blocks and not the trials in them. So
    one compiled program serves every number of trials that fits those blocks.
    """

    rows: np.ndarray
    """The index of each row of each cell. A cell's spare places repeat its last row."""
    counts: np.ndarray
    """The number of trials in each place of a cell, which is 0 in a spare place."""
    ranked_rows: np.ndarray
    """The first columns of `rows`, which hold all the ranked trials. Without those it is empty."""
    ranked: np.int32
    """The number of trials of each cell that quartiles are taken from."""
    ranks: np.ndarray
    """Their `quartile_ranks`."""

    @classmethod
    def of(cls, shape: BatchShape, counts: np.ndarray, room: tuple[int, int]) -> "CellRows":
        """Describe a batch that has `room` for so many cells, of so many rows each.

        Args:
            shape: The cells and rows that the batch really has.
            counts: The number of trials in each row of a cell.
            room: The shape of `rows`. Spare cells repeat the last one.
        """
        rows = np.arange(shape.cells * shape.rows, dtype=np.int32).reshape(shape.cells, shape.rows)
        spare_cells, spare_rows = np.subtract(room, rows.shape)
        rows = np.pad(rows, [(0, spare_cells), (0, spare_rows)], mode="edge")
        most_ranked = shape.ranked + -shape.ranked % _RANKED_STEP
        return cls(
            rows=rows,
            counts=np.pad(counts, (0, spare_rows)),
            ranked_rows=rows[:, : math.ceil(most_ranked / shape.width)],
            ranked=np.int32(shape.ranked),
            ranks=quartile_ranks(shape.ranked),
        )


@cache
def summariser(mesh: Mesh) -> Wrapped:
    """Return `summarise` for these GPUs, as a function of its first two arguments."""
    return jax.jit(partial(summarise, mesh=mesh))


def summarise(blocks: list[Records], cells: CellRows, mesh: Mesh) -> tuple[Array, Array | None]:
    """Return each cell's two moments, and its `order_statistics` around the quartiles, on GPUs.

    Both results end in the axes (metric, stop, cell). The second is None if no trials are ranked.
    """

    def by_cell(parts: list[PyTree], rows: np.ndarray) -> Array:
        return jnp.concatenate(parts, axis=2).at[:, :, rows].get(**IN_BOUNDS)

    means, squares = jnp.moveaxis(by_cell([block.moments for block in blocks], cells.rows), -1, 0)
    weights = cells.counts.astype(means.dtype)[None, None, None]
    mean = means[..., 0] + ((means - means[..., :1]) * weights).sum(-1) / weights.sum()
    squares = jnp.where(weights > 0, squares + weights * (means - mean[..., None]) ** 2, 0.0)
    moments = jnp.stack([mean, squares.sum(-1)])
    if not cells.ranked_rows.size:
        return moments, None

    series = by_cell([block.values[: len(mean)] for block in blocks], cells.ranked_rows)
    series = series.reshape(mean.size, -1)
    series = jnp.pad(series, [(0, -mean.size % mesh.size), (0, 0)])
    series = lax.with_sharding_constraint(series, NamedSharding(mesh, ROWS))
    count, ranks = jnp.asarray(cells.ranked), jnp.asarray(cells.ranks)
    found = jax.vmap(order_statistics, (0, None, None), -1)(series, count, ranks)
    return moments, found[..., : mean.size].reshape(2, len(ranks), *mean.shape)


def order_statistics(values: Array, count: Array, ranks: Array) -> Array:
    """Return `sort(values[:count])[[ranks, ranks + 1]]`. A rank past the end gives the largest."""
    is_ranked = jnp.arange(len(values), dtype=count.dtype) < count
    ordered = jnp.sort(jnp.where(is_ranked, values, jnp.inf), stable=False)
    return ordered[jnp.minimum(jnp.stack([ranks, ranks + 1]), count - 1)]
