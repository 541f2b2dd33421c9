"""Hints to the compiler. They change how fast a round is, and no result but by rounding."""

from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""For indices that need no check."""

few_launches = jax.make_user_context(False)
"""Set while tracing for a GPU, where each kernel costs a launch however little it does."""


def once(value: T) -> T:
    """The same value, which a CPU then stores and does not compute again in each kernel."""
    return value if few_launches.value else lax.optimization_barrier(value)
