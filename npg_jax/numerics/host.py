"""Calling a JAX function of single numbers on the host's float64 arrays."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import numpy as np

from npg_jax.numerics.arrays import Real

_SHORT, _LONG = 1024, 32_768  # The only lengths that are compiled.


def elementwise(function: Callable[..., Real]) -> Callable[[Mapping[str, Real]], np.ndarray]:
    """`function(**values)`, over values that broadcast. A Python int is passed as it is."""

    @partial(jax.jit, static_argnums=0)
    def mapped(static: tuple[tuple[str, int], ...], columns: dict[str, np.ndarray]) -> Real:
        return jax.vmap(partial(function, **dict(static)))(**columns)

    def call(values: Mapping[str, Real]) -> np.ndarray:
        static = tuple((name, value) for name, value in values.items() if type(value) is int)
        arrays = {name: value for name, value in values.items() if type(value) is not int}
        result = np.empty(np.broadcast_shapes(*map(np.shape, arrays.values())))
        flat = {name: np.broadcast_to(x, result.shape).ravel() for name, x in arrays.items()}
        length = _SHORT if result.size <= 4 * _SHORT else _LONG
        with jax.enable_x64(True), jax.core.eval_context():
            for start in range(0, result.size, length):
                part = result.reshape(-1)[start : start + length]
                rows = np.minimum(np.arange(start, start + length), result.size - 1)
                columns = {name: column[rows].astype(float) for name, column in flat.items()}
                part[:] = np.asarray(mapped(static, columns))[: len(part)]
        return result

    return call
