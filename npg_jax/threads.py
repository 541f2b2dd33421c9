"""Spreading the host's own work over its cores. NumPy and XLA release the GIL."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(cores(), 8))


def in_parallel(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`map`, on threads. `function` must not call this in turn."""
    return list(_pool().map(function, items))
