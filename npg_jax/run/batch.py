"""A batch of trials on the devices, advanced segment by segment.

Finding the values around the quartiles, when the records are in the host's own memory.

NumPy's sort is not used on long series. On AMD's Zen 4 it is four times slower than elsewhere, and
that cannot be changed once NumPy is imported.
"""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from npg_jax.engine import statistics
from npg_jax.engine.devices import RECORDED_ROWS, Devices
from npg_jax.engine.game import Game
from npg_jax.engine.kernel import kernel
from npg_jax.engine.machine import in_parallel
from npg_jax.engine.statistics import Records, Shape, padded, quartile_ranks, selector
from npg_jax.run.jobs import PACES, Segment, TrialLayout


class Summary(NamedTuple):
    """Of a segment's records."""

    moments: np.ndarray
    """With the axes (mean or squares, metric, stop, cell, part of the trials)."""
    counts: np.ndarray
    """The trials in each part."""
    neighbours: np.ndarray | None
    """The values around the quartiles: (below or above, quartile, metric, stop, cell)."""


class Batch:
    """The same range of trials in each of `games`. Host arrays here leave the padding out."""

    def __init__(self, devices: Devices, games: Game, layout: TrialLayout, index: int, trials: int):
        devices = devices.at_most(layout.cells * layout.batch_rows)
        block_rows = layout.block_rows(len(devices))
        self._devices, self._kernel = devices, kernel(devices, games.structure)
        self._cells, self._names = len(games.seed[0]), games.structure.metric_names
        self._columns = (*self._names, *games.structure.counters)
        self._width = layout.width
        self.before = index * layout.batch_rows * layout.width
        """The number of trials in earlier batches."""
        self.size = min(trials - self.before, layout.batch_rows * layout.width)
        starts = np.arange(0, self.size, layout.width)
        self._row_counts = np.minimum(self.size - starts, layout.width).astype(np.int32)

        self._rows = self._cells * len(starts)
        padded = np.arange(self._rows + -self._rows % block_rows)
        self._blocks = np.minimum(padded, self._rows - 1).reshape(-1, block_rows)
        cell, row = np.divmod(np.arange(self._rows), len(starts))
        indices = (self.before + starts[row, None] + np.arange(layout.width)).astype(np.uint32)
        self._games = self._deal(jax.tree.map(itemgetter(cell), games))
        self._counts = self._deal(self._row_counts[row])
        self._states = list(map(self._kernel.init, self._games, self._deal(indices)))
        self._records = [self._spare_records(block_rows, layout.width) for _ in self._blocks]
        self._ranker = Ranker(devices, len(self._names))

    def _spare_records(self, rows: int, width: int) -> Any:
        if self._devices.kind == "gpu":
            return None
        stops, dtype = PACES["cpu"].stops, jnp.result_type(float)
        shapes = (len(self._columns), stops, rows, width), (len(self._names), stops, rows, 2)
        sharding = NamedSharding(self._devices.mesh, RECORDED_ROWS)
        arrays = (jnp.zeros(shape, dtype, device=sharding) for shape in shapes)
        return Records(self._columns, *arrays)

    def _deal(self, tree: Any) -> list[Any]:
        return [self._devices.deal(jax.tree.map(itemgetter(rows), tree)) for rows in self._blocks]

    def _joined(self, blocks: list[Any], axis: int) -> list[np.ndarray]:
        """Each leaf on the host, its blocks joined along the axis of rows."""
        leaves = zip(*map(jax.tree.leaves, self._devices.fetch(blocks)), strict=True)
        real = (slice(None),) * axis + (slice(self._rows),)
        return [np.concatenate(parts, axis)[real] for parts in leaves]

    def snapshot(self) -> list[np.ndarray]:
        return self._joined(self._states, axis=0)

    def restore(self, snapshot: list[np.ndarray]) -> None:
        self._states = self._deal(jax.tree.unflatten(jax.tree.structure(self._states[0]), snapshot))

    def advance(self, segment: Segment) -> None:
        for block, (games, counts) in enumerate(zip(self._games, self._counts, strict=True)):
            spare = self._records[block] if self._devices.kind == "cpu" else None
            self._states[block], self._records[block] = self._kernel.advance(
                games, self._states[block], counts, np.int32(segment.played), segment.stops, spare
            )
        jax.block_until_ready(self._records)

    def summary(self, stops: int, ranked: int, is_large: bool) -> Summary:
        """Quartiles are of the first `ranked` trials. `is_large` is said of the whole study."""
        devices = self._devices
        shape = Shape(self._cells, len(self._row_counts), self._width, ranked)
        if devices.kind == "gpu":
            reduced = statistics.summarise(self._records, self._row_counts, devices.mesh, shape)
            moments, neighbours = jax.tree.map(lambda x: x[..., :stops, :], devices.fetch(reduced))
            return Summary(moments[..., None].astype(float), np.array([self.size]), neighbours)
        neighbours = None
        if ranked:
            blocks = [records.values for records in self._records]
            neighbours = self._ranker.neighbours(blocks, shape, is_large)[..., :stops, :]
        (rows,) = self._joined([records.moments for records in self._records], axis=2)
        moments = rows[:, :stops].reshape(len(rows), stops, self._cells, -1, 2)
        return Summary(np.moveaxis(moments, -1, 0).astype(float, "C"), self._row_counts, neighbours)

    def values(self, name: str, stop: int) -> np.ndarray:
        """A column at a stop of the last segment, with the axes (cell, trial)."""
        place = np.array([self._columns.index(name), stop], np.int32)
        (rows,) = self._joined([_entry(records.values, place) for records in self._records], axis=0)
        return rows.reshape(self._cells, -1)[:, : self.size]


@jax.jit
def _entry(values: jax.Array, place: np.ndarray) -> jax.Array:
    return values[place[0], place[1]]


WORTH_COMPILING = 3e7
"""The number of values in a study from which a compiled selection repays its compilation."""
_LONGEST_SORTED = 256  # NumPy sorts these with a network, which is fast on any CPU.
_ALIGNMENT = 64  # XLA reads an array so aligned where it lies.


class Ranker:
    """Of one batch. It keeps its memory from segment to segment."""

    def __init__(self, devices: Devices, metrics: int):
        self._devices, self._metrics = devices, metrics
        self._series: np.ndarray | None = None

    def neighbours(self, blocks: list[Array], shape: Shape, may_compile: bool) -> np.ndarray:
        """From the blocks' values to `Summary.neighbours`. Compiling changes only the speed."""
        devices, ranks = self._devices, quartile_ranks(shape.ranked)
        axes = (self._metrics, blocks[0].shape[1], shape.cells)
        count, length = math.prod(axes), padded(shape.ranked)
        if self._series is None:
            self._series = _aligned((count + -count % len(devices), length), blocks[0].dtype)
        series = self._series[:count].reshape(-1, shape.cells, length)
        in_parallel(lambda shard: _copy(*shard, series, shape), _shards(blocks, self._metrics))
        if may_compile and shape.ranked > _LONGEST_SORTED:
            found = selector(devices.mesh)(
                devices.deal(self._series), np.int32(shape.ranked), ranks
            )
            found = np.asarray(found)[:count]
        else:
            in_parallel(np.ndarray.sort, np.array_split(series[..., : shape.ranked], len(devices)))
            found = self._series[:count, np.minimum([ranks, ranks + 1], shape.ranked - 1)]
        return np.moveaxis(found, 0, -1).reshape(2, len(ranks), *axes)


def _aligned(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def _shards(blocks: list[Array], metrics: int) -> Iterator[tuple[np.ndarray, int]]:
    """Each device's values as (series, trial), and the place of its first trial among all."""
    for index, block in enumerate(blocks):
        _, stops, rows, width = block.shape
        for shard in block.addressable_shards:
            first_row = index * rows + (shard.index[2].start or 0)
            yield np.asarray(shard.data)[:metrics].reshape(metrics * stops, -1), first_row * width


def _copy(source: np.ndarray, start: int, target: np.ndarray, shape: Shape) -> None:
    """`target` has the axes (series, cell, trial). A cell's rows may lie on several devices."""
    length, end = shape.rows * shape.width, start + source.shape[1]
    for cell in range(start // length, min(-(-end // length), shape.cells)):
        first = cell * length
        low, high = max(start, first), min(end, first + shape.ranked)
        if low < high:
            target[:, cell, low - first : high - first] = source[:, low - start : high - start]
