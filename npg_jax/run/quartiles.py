"""Finding the values around the quartiles, when the records are in the host's own memory.

NumPy's sort is not used on long series. On AMD's Zen 4 it is four times slower than elsewhere, and
that cannot be changed once NumPy is imported.
"""

import math
from collections.abc import Iterator

import numpy as np
from jax import Array

from npg_jax.engine.devices import Devices
from npg_jax.engine.machine import in_parallel
from npg_jax.engine.statistics import Shape, padded, quartile_ranks, selector

WORTH_COMPILING = 3e7
"""The number of values in a study from which a compiled selection repays its compilation."""
_LONGEST_SORTED = 256  # NumPy sorts these with a network, which is fast on any CPU.
_ALIGNMENT = 64  # XLA reads an array so aligned where it lies.


class Ranker:
    """Of one batch. It keeps its memory from leg to leg."""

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
