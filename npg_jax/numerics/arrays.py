"""Helpers that let one formula run under both NumPy and JAX.

The market's formulas are solved once in NumPy's float64 before play, and are also traced by JAX
into the round. This module imports JAX only when it is given a JAX array.
"""

import sys
from collections.abc import Callable
from functools import cache, wraps
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union, cast

import numpy as np

if TYPE_CHECKING:
    import jax

Real: TypeAlias = Union[float, np.ndarray, "jax.Array"]
"""A number or an array of numbers, from NumPy or from JAX."""

PyTree: TypeAlias = Any
"""Any nesting of tuples, lists and dicts that has arrays as its leaves."""

TINY = 1e-20
"""The floor of a denominator that may be zero. It is far below any price, and a normal float32."""

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def namespace(*values: Real) -> ModuleType:
    """Return `jax.numpy` if any of the values is a JAX array, and otherwise `numpy`."""
    for value in values:
        if not isinstance(value, float | int | np.ndarray | np.generic):
            return value.__array_namespace__()
    return np


def repeat(xp: ModuleType, times: int, step: Callable[[T], T], value: T) -> T:
    """Apply `step` to the value so many times. Under JAX the step is compiled only once."""
    if xp is np:
        for _ in range(times):
            value = step(value)
        return value
    from jax import lax

    return lax.fori_loop(0, times, lambda _, carried: step(carried), value)


def traced_once(*static: int) -> Callable[[F], F]:
    """Mark a long formula that a round uses several times, so that JAX traces it only once.

    `static` are the positions of any arguments that are not numbers. Under NumPy nothing changes.
    """

    def decorate(function: F) -> F:
        @cache
        def jitted() -> Any:
            return sys.modules["jax"].jit(function, static_argnums=static)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            numbers = [x for index, x in enumerate(arguments) if index not in static]
            leaves = sys.modules["jax"].tree.leaves(numbers) if "jax" in sys.modules else []
            return (function if namespace(*leaves) is np else jitted())(*arguments)

        return cast(F, call)

    return decorate


def computed_once(value: T) -> T:
    """Return the value unchanged, with a hint that a CPU should compute it once and store it.

    XLA otherwise copies a cheap-looking chain of operations into every loop that uses its result.
    The hint changes no result except by rounding, so a reader of the mathematics can ignore it. It
    is left out for a GPU, where each further loop costs a kernel launch.
    """
    if namespace(*(value if isinstance(value, tuple) else [value])) is np:
        return value
    from jax import lax

    from npg_jax.numerics.compiler import compiling_for_gpu

    return value if compiling_for_gpu.value else lax.optimization_barrier(value)


def look_up(values: Real, *index: int | Real) -> Real:
    """Return `values[index]` for an index that is known to be in bounds, so is not checked."""
    if isinstance(values, float | np.ndarray):
        return np.asarray(values)[index]  # type: ignore[index]
    from npg_jax.numerics.compiler import IN_BOUNDS

    return values.at[index].get(**IN_BOUNDS)


def polynomial(coefficients: tuple[float, ...], x: Real) -> Real:
    """Evaluate a polynomial by Horner's rule. The highest power's coefficient comes first."""
    total: Real = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total
