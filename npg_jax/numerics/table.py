"""Piecewise-quadratic tables: solve once on the host, then look up cheaply in the round."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from npg_jax.numerics.arrays import Array, namespace


class Table(NamedTuple):
    """A function on [0, end], constant beyond.

    The pieces are even in √x, since profits bend sharply as the wholesale price nears zero.
    """

    per_end: Array
    """1/end."""
    coefficients: Array
    """Shape (3, pieces): each piece's parabola in its own coordinate, constant term first."""


def build(function: Callable[[Array], Array], end: Array, pieces: int) -> Table:
    """Tabulate `function`. `end` has a last axis of length 1; any axes before it are a batch."""
    values = function(end * np.linspace(0, 1, 2 * pieces + 1) ** 2)
    left, middle, right = values[..., :-1:2], values[..., 1::2], values[..., 2::2]
    bend = 2 * (left - 2 * middle + right)
    return Table(1 / end[..., 0], np.stack([left, right - left - bend, bend], axis=-2))


def look_up(table: Table, x: Array) -> Array:
    """The tabulated function at x ≥ 0."""
    xp = namespace(*table, x)
    coefficients = xp.asarray(table.coefficients)
    pieces = coefficients.shape[-1]
    position = pieces * xp.sqrt(xp.minimum(x * xp.asarray(table.per_end), 1.0))
    piece = xp.clip(xp.asarray(position).astype(np.int32), 0, pieces - 1)
    offset = position - piece.astype(position.dtype)
    constant, linear, square = (coefficients[power, piece] for power in range(3))
    return constant + offset * (linear + offset * square)
