"""A batch of trials on the devices, advanced leg by leg."""

from operator import itemgetter
from typing import Any

import jax
import numpy as np

from npg_jax.engine.devices import Devices
from npg_jax.engine.game import Game
from npg_jax.engine.kernel import Records, kernel
from npg_jax.run.layout import Layout
from npg_jax.run.schedule import Leg
from npg_jax.threads import in_parallel


class Batch:
    """The same range of trials in each of `games`. Host arrays here leave the padding out."""

    def __init__(self, devices: Devices, games: Game, layout: Layout, index: int, trials: int):
        rows_each = layout.block_rows // len(devices)
        devices = devices.at_most(layout.cells * layout.batch_rows)
        block_rows = rows_each * len(devices)
        self._devices, self._kernel = devices, kernel(devices.mesh)
        self._cells = len(games.seed[0])
        self.before = index * layout.batch_rows * layout.width
        """The number of trials in earlier batches."""
        self.size = min(trials - self.before, layout.batch_rows * layout.width)
        starts = np.arange(0, self.size, layout.width)
        self.counts = np.minimum(self.size - starts, layout.width).astype(np.int32)
        """The number of trials in each row of a cell."""

        self._rows = self._cells * len(starts)
        padded = np.arange(self._rows + -self._rows % block_rows)
        self._blocks = np.minimum(padded, self._rows - 1).reshape(-1, block_rows)
        cell, row = np.divmod(np.arange(self._rows), len(starts))
        indices = (self.before + starts[row, None] + np.arange(layout.width)).astype(np.uint32)
        self._games = self._deal(jax.tree.map(itemgetter(cell), games))
        self._counts = self._deal(self.counts[row])
        self._states = list(map(self._kernel.init, self._games, self._deal(indices)))
        self._records: list[Records] = []

    def _deal(self, tree: Any) -> list[Any]:
        return [self._devices.deal(jax.tree.map(itemgetter(rows), tree)) for rows in self._blocks]

    def _joined(self, blocks: list[Any], axis: int) -> list[np.ndarray]:
        """Each leaf on the host, its blocks joined along the axis of rows."""
        leaves = zip(*map(jax.tree.leaves, self._devices.gathered(blocks)), strict=True)
        real = (slice(None),) * axis + (slice(self._rows),)
        return [np.concatenate(jax.device_get(parts), axis)[real] for parts in leaves]

    def snapshot(self) -> list[np.ndarray]:
        return self._joined(self._states, axis=0)

    def restore(self, snapshot: list[np.ndarray]) -> None:
        self._states = self._deal(jax.tree.unflatten(jax.tree.structure(self._states[0]), snapshot))

    def advance(self, leg: Leg) -> None:
        self._records = []
        for block, (games, counts) in enumerate(zip(self._games, self._counts, strict=True)):
            self._states[block], records = self._kernel.advance(
                games, self._states[block], counts, np.int32(leg.played), leg.stops
            )
            self._records.append(records)
        jax.block_until_ready(self._records)

    def moments(self, stops: int) -> np.ndarray:
        """Of the last leg's rows, with the axes (mean or squares, metric, stop, cell, row)."""
        (rows,) = self._joined([records.moments for records in self._records], axis=1)
        by_cell = rows[:stops].reshape(stops, self._cells, -1, *rows.shape[2:])
        return by_cell.transpose(3, 4, 0, 1, 2).astype(float, order="C")

    def values(self, names: tuple[str, ...], stops: slice) -> np.ndarray:
        """A copy of the last leg's records, with the axes (metric, stop, cell, trial)."""
        blocks = self._devices.gathered([[r.values[n] for n in names] for r in self._records])
        first = blocks[0][0]
        shape = (len(names), stops.stop - stops.start)
        values = np.empty((*shape, len(blocks), *first.shape[1:]), first.dtype)

        def copy(metric: int) -> None:
            for block, arrays in enumerate(blocks):
                for shard in arrays[metric].addressable_shards:
                    values[metric, :, block, shard.index[1]] = np.asarray(shard.data)[stops]

        in_parallel(copy, range(len(names)))
        rows = values.reshape(*shape, -1, first.shape[-1])[:, :, : self._rows]
        return rows.reshape(*shape, self._cells, -1)[..., : self.size]
