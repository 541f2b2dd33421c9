"""A batch of trials on the devices: playing it segment by segment, and reading its records.

This is where `run` calls the compiled scan. `jobs` defines a batch, a block, a row and a segment.
What leaves this module is small: each segment's moments, and the values around its quartiles.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from npg_jax.config.study import Cell, Study
from npg_jax.engine import statistics
from npg_jax.engine.cache import Program
from npg_jax.engine.compiling import Effort
from npg_jax.engine.devices import RECORDED_ROWS, Devices
from npg_jax.engine.kernel import programs
from npg_jax.engine.machine import in_parallel
from npg_jax.engine.rules import Rules
from npg_jax.engine.statistics import BatchShape, Records, quartile_ranks, row_moments
from npg_jax.numerics.arrays import PyTree
from npg_jax.run.jobs import VECTOR, Job, Segment, effort_for

Tree = TypeVar("Tree")


class SegmentStatistics(NamedTuple):
    """What a batch recorded in one segment, reduced over its trials."""

    moments: np.ndarray
    """The mean, and the sum of squares about it, of each part of the trials. The axes are
    (mean or squares, metric, stop, cell, part). A part is a row on a CPU, and all on a GPU."""
    counts: np.ndarray
    """The number of trials in each part."""
    neighbours: np.ndarray | None
    """The values on each side of the quartiles, if those are wanted. The axes are
    (below or above, quartile, metric, stop, cell)."""


class Batch:
    """The same range of trials in several cells, with their states on the devices.

    Rows and blocks are padded to their full size on the devices. The arrays that the methods return
    leave the padding rows out.

    Args:
        devices: The devices to play on.
        games: The cells' games, stacked along the first axis.
        job: The job, which gives the sizes of the rows and blocks, and the compiler's effort.
        index: Which of the cells' batches this is, from 0.
        trials: The trials of a cell that are spread over its batches.

    Attributes:
        first_trial: The index, within a cell, of the batch's first trial.
        size: The number of trials that the batch holds of each cell.
    """

    def __init__(self, devices: Devices, games: PyTree, job: Job, index: int, trials: range):
        layout, rules = job.layout, job.first.rules
        self.first_trial = trials.start + index * layout.batch_trials
        self.size = min(trials.stop - self.first_trial, layout.batch_trials)
        self._devices = devices.at_most(layout.devices)
        init, self._advance = programs(self._devices, rules, job.effort)
        self._metrics, self._stops = len(rules.metrics), job.limits.stops
        # A kernel compiles sooner without the moments, so NumPy takes them in a small study.
        self._has_moments = job.effort is Effort.FULL
        self._columns = (*rules.metrics, *rules.counters)
        self._series: np.ndarray | None = None  # The buffer of `_neighbours_on_cpu`.

        starts = np.arange(0, self.size, layout.width)
        self._row_counts = np.minimum(self.size - starts, layout.width).astype(np.int32)
        self._shape = BatchShape(
            len(jax.tree.leaves(games)[0]), len(starts), layout.width, ranked=0
        )
        self._rows = self._shape.cells * len(starts)
        block_rows = layout.device_rows * len(self._devices)
        rows = np.arange(self._rows + -self._rows % block_rows)
        # The last block is filled up with copies of the last row.
        self._blocks = np.minimum(rows, self._rows - 1).reshape(-1, block_rows)
        # The cells, and the rows of each, that the blocks of a full batch have room for.
        all_rows = math.ceil(layout.cells * layout.batch_rows / block_rows) * block_rows
        self._room = (layout.cells, all_rows // layout.cells)

        cell, row = np.divmod(np.arange(self._rows), len(starts))
        indices = (self.first_trial + starts[row, None] + np.arange(layout.width)).astype(np.uint32)
        self._games = self._to_blocks(jax.tree.map(itemgetter(cell), games))
        self._counts = self._to_blocks(self._row_counts[row])
        blocks = zip(self._games, self._to_blocks(indices), strict=True)
        self._states = [init(games, trials) for games, trials in blocks]
        self._records, self._spare = (
            [self._blank_records(block_rows, layout.width) for _ in self._blocks] for _ in range(2)
        )
        self._ahead: list[Records] = []  # The records of a segment that the devices have begun.

    @property
    def padded_size(self) -> int:
        """The number of trials that the devices play, in all cells and with all padding."""
        return self._blocks.size * self._shape.width

    def compile(self, on_compile: Callable[[], None]) -> None:
        """Get the kernel ready to play, and call `on_compile` first if no cache holds it."""
        stops = np.zeros(self._stops, np.int32)
        self._advance.compiled(self._arguments(0, 0, stops, self._spare[0]), on_compile)

    def advance(self, segment: Segment, following: Segment | None = None) -> None:
        """Play the segment in every block, so that its records can be read.

        The devices then go on with any `following` segment, so that they are busy while the host
        reads. The next call must be for that segment.
        """
        spare, self._records = self._records, self._ahead or self._start(segment, self._spare)
        self._spare, self._ahead = spare, self._start(following, spare) if following else []
        jax.block_until_ready(self._records)

    @property
    def is_ahead(self) -> bool:
        """Whether the states have gone past the records, so that no snapshot can be taken."""
        return bool(self._ahead)

    def _start(self, segment: Segment, spare: list[Records]) -> list[Records]:
        """Set the devices playing a segment. On a CPU its records overwrite the spare ones."""
        at, records = (segment.played, segment.stops), []
        advance = self._advance.compiled(self._arguments(0, *at, spare[0]))
        for block, old in enumerate(spare):
            self._states[block], new = advance(*self._arguments(block, *at, old))
            records.append(new)
        return records

    def _arguments(self, block: int, played: int, stops: np.ndarray, old: Records) -> PyTree:
        """The arguments of `Kernel.advance` for one block."""
        games, states, counts = self._games[block], self._states[block], self._counts[block]
        spare = old if self._devices.kind == "cpu" else None
        return games, states, counts, np.int32(played), stops, spare

    def summarise(self, stops: int, ranked: int) -> SegmentStatistics:
        """Reduce the records of the segment that was played last.

        Args:
            stops: How many of the segment's stops are not padding.
            ranked: How many of each cell's first trials give its quartiles. It is 0 for none.
        """
        devices, shape = self._devices, self._shape._replace(ranked=ranked)
        if devices.kind == "gpu":
            summarise = Program(statistics.summariser(devices.mesh), devices, "summarise")
            cells = statistics.CellRows.of(shape, self._row_counts, self._room)
            reduced = devices.fetch(summarise(self._records, cells))
            moments, neighbours = jax.tree.map(lambda x: x[..., :stops, : shape.cells], reduced)
            moments = moments[..., None].astype(float)
            return SegmentStatistics(moments, np.array([self.size]), neighbours)
        neighbours = self._neighbours_on_cpu(shape)[..., :stops, :] if ranked else None
        if self._has_moments:
            (rows,) = self._from_blocks([records.moments for records in self._records], axis=2)
        else:
            (values,) = self._from_blocks([records.values for records in self._records], axis=2)
            rows = row_moments(
                values[: self._metrics, :stops], np.tile(self._row_counts, shape.cells)
            )
        moments = rows[:, :stops].reshape(len(rows), stops, shape.cells, -1, 2)
        moments = np.moveaxis(moments, -1, 0).astype(float, order="C")
        return SegmentStatistics(moments, self._row_counts, neighbours)

    def _neighbours_on_cpu(self, shape: BatchShape) -> np.ndarray:
        """Compute `SegmentStatistics.neighbours` by sorting each metric's ranked trials in NumPy.

        A GPU sorts its own records, so that they need not be copied to the host. On a CPU, XLA's
        sort takes over 50 times as long as NumPy's, which is many times the whole paper's job.
        """
        if self._series is None:  # It is kept, because fresh memory costs many page faults.
            axes = (self._metrics * self._stops, shape.cells, shape.ranked)
            self._series = np.empty(axes, self._records[0].values.dtype)
        series, ranks = self._series, quartile_ranks(shape.ranked)
        blocks = [records.values for records in self._records]
        in_parallel(lambda shard: _copy(*shard, series, shape), _shards(blocks, self._metrics))
        in_parallel(np.ndarray.sort, np.array_split(series, len(self._devices)))
        found = series[..., np.minimum([ranks, ranks + 1], shape.ranked - 1)]
        return found.transpose(2, 3, 0, 1).reshape(2, len(ranks), self._metrics, -1, shape.cells)

    def values(self, name: str, stop: int) -> np.ndarray:
        """One recorded column at one stop of the last segment, with the axes (cell, trial)."""
        at = np.array([self._columns.index(name), stop], np.int32)
        entry = Program(_entry, self._devices, "entry") if self._devices.kind == "gpu" else _view
        (rows,) = self._from_blocks([entry(block.values, at) for block in self._records], axis=0)
        return rows.reshape(self._shape.cells, -1)[:, : self.size]

    def snapshot(self) -> list[np.ndarray]:
        """Copy the trials' states to the host, for a checkpoint."""
        return self._from_blocks(self._states, axis=0)

    def restore(self, snapshot: list[np.ndarray]) -> None:
        """Replace the trials' states by those of a snapshot."""
        states = jax.tree.unflatten(jax.tree.structure(self._states[0]), snapshot)
        self._states = self._to_blocks(states)

    def _to_blocks(self, tree: Tree) -> list[Tree]:
        """Split host arrays, whose first axis is the row, into blocks on the devices."""
        return [
            self._devices.distribute(jax.tree.map(itemgetter(rows), tree)) for rows in self._blocks
        ]

    def _from_blocks(self, blocks: list[Tree], axis: int) -> list[np.ndarray]:
        """Fetch each array of the blocks, and join its parts along `axis`, the axis of rows."""
        leaves = zip(*map(jax.tree.leaves, self._devices.fetch(blocks)), strict=True)
        without_padding = (slice(None),) * axis + (slice(self._rows),)
        return [np.concatenate(parts, axis)[without_padding] for parts in leaves]

    def _blank_records(self, rows: int, width: int) -> Any:
        """`Records` for a CPU's kernel to overwrite, or None for a GPU's, which makes its own."""
        if self._devices.kind == "gpu":
            return None
        stops, dtype = self._stops, jnp.result_type(float)
        sharding = NamedSharding(self._devices.mesh, RECORDED_ROWS)
        values = np.zeros((len(self._columns), stops, rows, width), dtype)
        moments = np.zeros((self._metrics, stops, rows, 2), dtype) if self._has_moments else None
        return Records(self._columns, *jax.device_put((values, moments), sharding, may_alias=False))


@jax.jit
def _entry(values: Array, at: np.ndarray) -> Array:
    return values[at[0], at[1]]


def _view(values: Array, at: np.ndarray) -> np.ndarray:
    """Do what `_entry` does on CPU cores, whose arrays NumPy can read with nothing to compile."""
    return np.concatenate([np.asarray(shard.data)[*at] for shard in values.addressable_shards])


def _shards(blocks: list[Array], metrics: int) -> Iterator[tuple[np.ndarray, int]]:
    """Each device's values, with the axes (metric and stop, trial), and where they start.

    The start counts trials along all of the batch's rows, laid end to end.
    """
    for index, block in enumerate(blocks):
        _, stops, rows, width = block.shape
        for shard in block.addressable_shards:
            first_row = index * rows + (shard.index[2].start or 0)
            yield np.asarray(shard.data)[:metrics].reshape(metrics * stops, -1), first_row * width


def _copy(shard: np.ndarray, start: int, series: np.ndarray, shape: BatchShape) -> None:
    """Copy a shard's ranked trials into `series`, whose axes are (metric and stop, cell, trial).

    A shard may hold several cells, and a cell's rows may lie in several shards.
    """
    cell_length = shape.rows * shape.width
    end = start + shard.shape[1]
    for cell in range(start // cell_length, min(math.ceil(end / cell_length), shape.cells)):
        first = cell * cell_length
        low, high = max(start, first), min(end, first + shape.ranked)
        if low < high:
            series[:, cell, low - first : high - first] = shard[:, low - start : high - start]


def play_row(
    devices: Devices,
    study: Study,
    cell: Cell,
    trials: np.ndarray,
    calls: Iterable[np.ndarray],
    rules: Rules | None = None,
) -> Iterator[dict[str, np.ndarray]]:
    """Play chosen trials of a cell as a single row, compiled with the same effort as its sweep.

    Args:
        devices: The devices, of which the first is used.
        study: The study that the cell belongs to.
        cell: The cell to play.
        trials: The trials' indices.
        calls: For each call of the kernel, the rounds to record.
        rules: Rules that play as the cell's own do, but measure something else.

    Yields:
        For each call, every recorded column, with the axes (stop, trial).
    """
    device, effort = devices.at_most(1), effort_for(study, cell.rules, devices.kind)
    init, advance = programs(device, rules or cell.rules, effort)
    is_double = study.config.precision == "float64"
    row = np.resize(trials, (1, len(trials) + -len(trials) % VECTOR)).astype(np.uint32)
    with jax.enable_x64(is_double):
        games = device.distribute(cell.rules.games([cell.values], study.config.seed))
        states = init(games, device.distribute(row))
    counts, played = np.ones(1, np.int32), np.int32(0)
    for stops in calls:
        with jax.enable_x64(is_double):  # It must not stay set while the caller has control.
            states, records = advance(games, states, counts, played, stops, None)
        values = device.fetch(records.values)[:, :, 0, : len(trials)]
        yield dict(zip(records.columns, values, strict=True))
        played = stops[-1]
