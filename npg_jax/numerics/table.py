"""Tables that interpolate a function, which is solved before play and looked up in the round."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from npg_jax.numerics.arrays import Real, computed_once, look_up, namespace

_NEARLY_ZERO = 1e-30  # The root of zero has no derivative.


def parabolas(values: np.ndarray) -> np.ndarray:
    """Fit a parabola to each three of an odd number of evenly spaced values, along the last axis.

    The result has the axes (..., power, piece), with the constant term first.
    """
    left, middle, right = values[..., :-1:2], values[..., 1::2], values[..., 2::2]
    bend = 2 * (left - 2 * middle + right)
    return np.stack([left, right - left - bend, bend], axis=-2)


def interpolated(coefficients: Real, share: Real) -> Real:
    """Return the value of some `parabolas` at this share of the way along them, from 0 to 1."""
    xp = namespace(coefficients, share)
    coefficients = xp.asarray(coefficients)
    pieces = coefficients.shape[-1]
    position = pieces * share
    piece = xp.clip(xp.asarray(position).astype(np.int32), 0, pieces - 1)
    # A look-up is a scalar loop on a CPU, and so is any arithmetic that is fused with it.
    position, piece = computed_once(position), computed_once(piece)
    constant, linear, square = (look_up(coefficients, power, piece) for power in range(3))
    offset = position - piece.astype(xp.asarray(position).dtype)
    return constant + offset * (linear + offset * square)


class LookupTable(NamedTuple):
    """A function on [0, end] as pieces of parabolas. It is constant beyond the end.

    The pieces are of equal length in √x, since profits bend sharply as the wholesale price nears
    zero.
    """

    per_end: Real
    """The reciprocal of the end of the range."""
    coefficients: Real
    """What `parabolas` returned for the function's values."""

    def at(self, x: Real) -> Real:
        """Return the tabulated function at x ≥ 0."""
        xp = namespace(*self, x)
        share = xp.sqrt(xp.clip(x * xp.asarray(self.per_end), _NEARLY_ZERO, 1.0))
        return interpolated(self.coefficients, share)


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
    return LookupTable(1 / np.asarray(end)[..., 0], parabolas(values))


def build_split(function: Callable[[Real], Real], knot: Real, end: Real, pieces: int) -> SplitTable:
    """Tabulate a function that may jump just above `knot`, which has the shape of `end`."""
    offset = 1e-7 * end
    below = build(function, np.maximum(knot, offset), pieces // 2)
    above = build(
        lambda x: function(knot + offset + x), np.maximum(end - knot, offset), pieces // 2
    )
    return SplitTable(np.asarray(knot)[..., 0], below, above)


def on_unit_square(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], pieces: int, degree: int = 1
) -> Callable[[Real, Real], Real]:
    """Tabulate a function of two numbers in [0, 1], and return its interpolation.

    Along each axis the pieces are straight lines if the degree is 1, and parabolas if it is 2.
    """
    side, steps = degree * pieces + 1, range(degree + 1)
    points = np.linspace(0, 1, side)
    values = function(points[:, None], points[None]).ravel()

    def along(known: list[Real], offset: Real) -> Real:
        rise = known[-1] - known[0]
        if degree == 2:
            rise += (offset - 1) * 2 * (known[0] - 2 * known[1] + known[2])
        return known[0] + offset * rise

    def at(x: Real, y: Real) -> Real:
        xp = namespace(x, y)
        row, column = (xp.clip(xp.floor(z * pieces), 0, pieces - 1) for z in (x, y))
        corner, down, across = computed_once(
            (
                xp.asarray(degree * (row * side + column)).astype(np.int32),
                x * pieces - row,
                y * pieces - column,
            )
        )
        table = xp.asarray(values.copy())  # JAX remembers the precision in which it met an array.
        rows = [[look_up(table, corner + (i * side + j)) for j in steps] for i in steps]
        return computed_once(along([along(known, across) for known in rows], down))

    return at
