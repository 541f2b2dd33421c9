"""Spreading the host's own work over its cores. NumPy and XLA release the GIL."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from npg_jax.machine import cores

T = TypeVar("T")
R = TypeVar("R")


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(cores(), 8))


if hasattr(os, "register_at_fork"):  # A forked process has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`map`, on threads. `function` must not call this in turn."""
    return list(_pool().map(function, items))
