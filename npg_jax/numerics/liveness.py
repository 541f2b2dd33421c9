"""Which parts of a loop's state can ever reach what is read from it.

XLA computes every part that a program returns. Leaving the others as they were saves their work.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.interpreters.partial_eval import dce_jaxpr

T = TypeVar("T")


def live_leaves(step: Callable[[T], T], read: Callable[[T], Any], state: T) -> list[bool]:
    """For each leaf of the state, whether `read` depends on it, after any number of steps."""
    reading, stepping = (jax.make_jaxpr(function)(state).jaxpr for function in (read, step))
    _, live = dce_jaxpr(reading, True)
    while True:
        needed = [a or b for a, b in zip(live, dce_jaxpr(stepping, live)[1], strict=True)]
        if needed == live:
            return live
        live = needed


def updated(live: list[bool], old: T, new: T) -> T:
    """`new` in the live leaves, and `old` in the rest."""
    pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
    leaves = [pair[is_live] for pair, is_live in zip(pairs, live, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(old), leaves)
