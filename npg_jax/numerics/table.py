"""Tables that interpolate a function, which is solved before play and looked up in the round."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from npg_jax.numerics.arrays import Real, computed_once, look_up, namespace

_NEARLY_ZERO = 1e-30  # The root of zero has no derivative.


class LookupTable(NamedTuple):
    """A function on [0, end] as pieces of parabolas. It is constant beyond the end.

    The pieces are of equal length in √x, since profits bend sharply as the wholesale price nears
    zero.
    """

    per_end: Real
    """The reciprocal of the end of the range."""
    coefficients: Real
    """Each piece's parabola in its own coordinate, with shape (3, pieces), constant term first."""

    def at(self, x: Real) -> Real:
        """Return the tabulated function at x ≥ 0."""
        xp = namespace(*self, x)
        coefficients = xp.asarray(self.coefficients)
        pieces = coefficients.shape[-1]
        position = pieces * xp.sqrt(xp.clip(x * xp.asarray(self.per_end), _NEARLY_ZERO, 1.0))
        piece = xp.clip(xp.asarray(position).astype(np.int32), 0, pieces - 1)
        # A look-up is a scalar loop on a CPU, and so is any arithmetic that is fused with it.
        position, piece = computed_once(position), computed_once(piece)
        constant, linear, square = (look_up(coefficients, power, piece) for power in range(3))
        offset = position - piece.astype(position.dtype)
        return constant + offset * (linear + offset * square)


class SplitTable(NamedTuple):
    """A function that may jump just above `knot`, as a table for each side."""

    knot: Real
    below: LookupTable
    above: LookupTable

    def at(self, x: Real) -> Real:
        """Return the tabulated function at x ≥ 0."""
        xp = namespace(self.knot, x)
        beyond = self.above.at(xp.maximum(x - self.knot, 0.0))
        return xp.where(x <= self.knot, self.below.at(x), beyond)


def build(function: Callable[[Real], Real], end: Real, pieces: int) -> LookupTable:
    """Tabulate `function`. `end` has a last axis of length 1; any axes before it are a batch."""
    values = np.asarray(function(end * np.linspace(0, 1, 2 * pieces + 1) ** 2))
    left, middle, right = values[..., :-1:2], values[..., 1::2], values[..., 2::2]
    bend = 2 * (left - 2 * middle + right)
    coefficients = np.stack([left, right - left - bend, bend], axis=-2)
    return LookupTable(1 / np.asarray(end)[..., 0], coefficients)


def build_split(function: Callable[[Real], Real], knot: Real, end: Real, pieces: int) -> SplitTable:
    """Tabulate a function that may jump just above `knot`, which has the shape of `end`."""
    offset = 1e-7 * end
    below = build(function, np.maximum(knot, offset), pieces // 2)
    above = build(
        lambda x: function(knot + offset + x), np.maximum(end - knot, offset), pieces // 2
    )
    return SplitTable(np.asarray(knot)[..., 0], below, above)


def on_unit_square(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], pieces: int
) -> Callable[[Real, Real], Real]:
    """Tabulate a function of two numbers in [0, 1], and return its bilinear interpolation."""
    points = np.linspace(0, 1, pieces + 1)
    values = function(points[:, None], points[None]).ravel()

    def at(x: Real, y: Real) -> Real:
        xp = namespace(x, y)
        row, column = (xp.clip(xp.floor(z * pieces), 0, pieces - 1) for z in (x, y))
        corner, down, across = computed_once(
            (
                xp.asarray(row * (pieces + 1) + column).astype(np.int32),
                x * pieces - row,
                y * pieces - column,
            )
        )
        table = xp.asarray(values.copy())  # JAX remembers the precision in which it met an array.
        a, b, c, d = (look_up(table, corner + step) for step in (0, 1, pieces + 1, pieces + 2))
        upper, lower = a + across * (b - a), c + across * (d - c)
        return computed_once(upper + down * (lower - upper))

    return at
