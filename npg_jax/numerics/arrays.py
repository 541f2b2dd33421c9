"""What lets one formula serve both NumPy and JAX."""

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, TypeVar, Union

import numpy as np

if TYPE_CHECKING:
    import jax

Real: TypeAlias = Union[float, np.ndarray, "jax.Array"]
"""What a formula takes and gives: float64 on the host, or a value traced into the round."""

TINY = 1e-20
"""Floor of a denominator that may be zero. Far below any price, and a normal float32."""

T = TypeVar("T")
_HOST = (float, int, np.ndarray, np.generic)


def namespace(*values: Real) -> ModuleType:
    """`jax.numpy` if any value is a JAX array, else `numpy`."""
    for value in values:
        if not isinstance(value, _HOST):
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


def stored(value: T) -> T:
    """`compiling.once`, for formulas that also run on the host."""
    if namespace(*(value if isinstance(value, tuple) else [value])) is np:
        return value
    from npg_jax.numerics.compiler import once

    return once(value)


def polynomial(coefficients: tuple[float, ...], x: Real) -> Real:
    """Horner's rule, highest power first."""
    total: Real = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total
