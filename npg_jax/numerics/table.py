"""Piecewise-quadratic tables: solve once on the host, then look up cheaply in the round."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from npg_jax.numerics.arrays import Real, namespace, stored

_NEARLY_ZERO = 1e-30  # The root of zero has no derivative.


class Table(NamedTuple):
    """A function on [0, end], constant beyond.

    The pieces are even in √x, since profits bend sharply as the wholesale price nears zero.
    """

    per_end: Real
    """1/end."""
    coefficients: Real
    """Shape (3, pieces): each piece's parabola in its own coordinate, constant term first."""

    def at(self, x: Real) -> Real:
        """The tabulated function at x ≥ 0."""
        xp = namespace(*self, x)
        coefficients = xp.asarray(self.coefficients)
        pieces = coefficients.shape[-1]
        position = pieces * xp.sqrt(xp.clip(x * xp.asarray(self.per_end), _NEARLY_ZERO, 1.0))
        piece = xp.clip(xp.asarray(position).astype(np.int32), 0, pieces - 1)
        # A look-up is a scalar loop on a CPU, and so is any arithmetic that is fused with it.
        position, piece = stored(position), stored(piece)
        constant, linear, square = (_read(coefficients, power, piece) for power in range(3))
        offset = position - piece.astype(position.dtype)
        return constant + offset * (linear + offset * square)


class Split(NamedTuple):
    """A function that may jump just above `knot`, as a table for each side."""

    knot: Real
    below: Table
    above: Table

    def at(self, x: Real) -> Real:
        xp = namespace(self.knot, x)
        beyond = self.above.at(xp.maximum(x - self.knot, 0.0))
        return xp.where(x <= self.knot, self.below.at(x), beyond)


def build(function: Callable[[Real], Real], end: Real, pieces: int) -> Table:
    """Tabulate `function`. `end` has a last axis of length 1; any axes before it are a batch."""
    values = np.asarray(function(end * np.linspace(0, 1, 2 * pieces + 1) ** 2))
    left, middle, right = values[..., :-1:2], values[..., 1::2], values[..., 2::2]
    bend = 2 * (left - 2 * middle + right)
    coefficients = np.stack([left, right - left - bend, bend], axis=-2)
    return Table(1 / np.asarray(end)[..., 0], coefficients)


def build_split(function: Callable[[Real], Real], knot: Real, end: Real, pieces: int) -> Split:
    """The same, for a function that may jump just above `knot`, which is shaped like `end`."""
    hair = 1e-7 * end
    below = build(function, np.maximum(knot, hair), pieces // 2)
    above = build(lambda x: function(knot + hair + x), np.maximum(end - knot, hair), pieces // 2)
    return Split(np.asarray(knot)[..., 0], below, above)


def on_unit_square(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], pieces: int
) -> Callable[[Real, Real], Real]:
    """The function, interpolated bilinearly between the points of a grid."""
    points = np.linspace(0, 1, pieces + 1)
    values = function(points[:, None], points[None]).ravel()

    def at(x: Real, y: Real) -> Real:
        xp = namespace(x, y)
        row, column = (xp.clip(xp.floor(z * pieces), 0, pieces - 1) for z in (x, y))
        corner, down, across = stored(
            (
                xp.asarray(row * (pieces + 1) + column).astype(np.int32),
                x * pieces - row,
                y * pieces - column,
            )
        )
        held = xp.asarray(values.copy())  # JAX remembers the precision in which it met an array.
        a, b, c, d = (_read(held, corner + step) for step in (0, 1, pieces + 1, pieces + 2))
        upper, lower = a + across * (b - a), c + across * (d - c)
        return stored(upper + down * (lower - upper))

    return at


def _read(values: Any, *place: Any) -> Real:
    if isinstance(values, np.ndarray):
        return values[place]
    from npg_jax.numerics.compiler import IN_BOUNDS

    return values.at[place].get(**IN_BOUNDS)
