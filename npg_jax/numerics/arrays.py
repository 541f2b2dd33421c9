"""What lets one formula serve both NumPy and JAX."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = Any
"""A float, a NumPy array or a JAX array. The three share no static type."""

TINY = 1e-20
"""Floor of a denominator that may be zero. Far below any price, and a normal float32."""

T = TypeVar("T")


def namespace(*values: Array) -> ModuleType:
    """`jax.numpy` if any value is a JAX array, else `numpy`."""
    for value in values:
        if not isinstance(value, float | int | np.ndarray | np.generic):
            return value.__array_namespace__()
    return np


def repeat(xp: ModuleType, times: int, step: Callable[[T], T], value: T) -> T:
    """Apply `step` `times` times. Under JAX it is compiled once, not once per step."""
    if xp is np:
        for _ in range(times):
            value = step(value)
        return value
    from jax import lax

    return lax.fori_loop(0, times, lambda _, carried: step(carried), value)


def once(value: Array) -> Array:
    """The same value, which XLA then stores and does not compute again in each kernel."""
    if namespace(value) is np:
        return value
    from jax import lax

    return lax.optimization_barrier(value)


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule, highest power first."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total
