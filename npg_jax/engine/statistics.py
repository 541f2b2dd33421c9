"""The statistics that devices take of a block's records, so that no trial need be kept.

The kernel reduces each row to two moments. Quartiles are exact, and come from the values on each
side of them, which `selector` finds on CPU cores and `summarise` on GPUs. `run/batch.py` chooses.
"""

from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding
from jax.stages import Wrapped

from npg_jax.engine.compiling import compiler_options
from npg_jax.engine.devices import EVERYWHERE, ROWS
from npg_jax.numerics.compiler import compiling_for_gpu
from npg_jax.numerics.selection import PADDING, order_statistics

_SHORTEST_SERIES = 2048  # Shorter series are handled several at a time.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Records:
    """What a block of trials recorded at the stops of one call of the kernel."""

    columns: tuple[str, ...] = field(metadata={"static": True})
    """The names of the metrics, and then of whatever else was recorded."""
    values: Array
    """The recorded values, with the axes (column, stop, row, trial)."""
    moments: Array
    """Each row's mean and its sum of squared deviations, with the axes (metric, stop, row, 2)."""


def row_moments(values: Array, counts: Array) -> Array:
    """Return the mean and summed squared deviations of the first `counts` trials of each row.

    A row is short, and its sums are about its first value, so float32 is enough for them.
    """
    is_trial = jnp.arange(values.shape[-1], dtype=counts.dtype)[None] < counts[:, None]
    first, count = values[..., :1], counts.astype(values.dtype)
    offsets = jnp.where(jnp.broadcast_to(is_trial, values.shape), values - first, 0.0)
    total, squares = offsets.sum(-1), (offsets * offsets).sum(-1)
    shift = total / jnp.broadcast_to(count, total.shape)
    return jnp.stack([first[..., 0] + shift, jnp.maximum(squares - total * shift, 0.0)], -1)


def quartile_ranks(count: int) -> np.ndarray:
    """Return three ranks, from 0. Each quartile lies between one of them and the next rank."""
    return ((count - 1) * np.arange(1, 4) // 4).astype(np.int32)


def padded(count: int) -> int:
    """Return the length to which a series must be padded for `order_statistics`."""
    return count + -count % PADDING


@cache
def selector(mesh: Mesh) -> Wrapped:
    """Return a function that takes `order_statistics` of many series on CPU cores.

    It takes the series in turn, so that each stays in the processor's cache.
    """

    def select(series: Array, count: Array, ranks: Array) -> Array:
        together = _SHORTEST_SERIES // series.shape[-1] * 4 or None
        return lax.map(lambda row: order_statistics(row, count, ranks), series, batch_size=together)

    inputs = (ROWS, EVERYWHERE, EVERYWHERE)
    sharded = jax.shard_map(select, mesh=mesh, in_specs=inputs, out_specs=ROWS, check_vma=False)
    return jax.jit(sharded, compiler_options=compiler_options(mesh, "tree_reduction_rewriter"))


class BatchShape(NamedTuple):
    """How the rows of a batch's blocks make up its cells."""

    cells: int
    rows: int
    """The number of rows in each cell."""
    width: int
    """The number of trials in each row."""
    ranked: int
    """The number of trials of each cell that quartiles are taken from."""


@partial(jax.jit, static_argnames=("mesh", "shape"))
def summarise(
    blocks: list[Records], counts: Array, mesh: Mesh, shape: BatchShape
) -> tuple[Array, Array | None]:
    """Return each cell's two moments, and its `order_statistics` around the quartiles, on GPUs.

    Both results end in the axes (metric, stop, cell). The second is None if no trials are ranked.
    """

    def by_cell(parts: list[Array]) -> Array:
        rows = jnp.concatenate(parts, axis=2)[:, :, : shape.cells * shape.rows]
        return rows.reshape(*rows.shape[:2], shape.cells, shape.rows, -1)

    means, squares = jnp.moveaxis(by_cell([block.moments for block in blocks]), -1, 0)
    weights = counts.astype(means.dtype)[None, None, None]
    mean = means[..., 0] + ((means - means[..., :1]) * weights).sum(-1) / weights.sum()
    moments = jnp.stack([mean, (squares + weights * (means - mean[..., None]) ** 2).sum(-1)])
    if not shape.ranked:
        return moments, None

    series = by_cell([block.values[: len(mean)] for block in blocks])
    series = series.reshape(mean.size, -1)[:, : shape.ranked]
    series = jnp.pad(series, [(0, -mean.size % mesh.size), (0, -shape.ranked % PADDING)])
    series = lax.with_sharding_constraint(series, NamedSharding(mesh, ROWS))
    count, ranks = jnp.int32(shape.ranked), jnp.array(quartile_ranks(shape.ranked))
    with compiling_for_gpu(True):
        found = jax.vmap(order_statistics, (0, None, None), -1)(series, count, ranks)
    return moments, found[..., : mean.size].reshape(2, len(ranks), *mean.shape)
