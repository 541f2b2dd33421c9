"""One-dimensional searches that solve a whole array of problems at once."""

from collections.abc import Callable

import numpy as np

from npg_jax.numerics.arrays import TINY, Array, namespace, repeat


def sign_change(slope: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """Where `slope` turns from positive to negative, or the end of the range if it never does.

    Bisects `steps` times, then interpolates, so a smooth root gets about twice as many bits.
    """
    at_low, at_high = slope(low), slope(high)
    xp = namespace(at_low, at_high)

    def halve(bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, at_low, high, at_high = bracket
        middle = (low + high) / 2
        value = slope(middle)
        above, below = (middle, value, high, at_high), (low, at_low, middle, value)
        return tuple(xp.where(value > 0, x, y) for x, y in zip(above, below, strict=True))

    bracket = tuple(xp.broadcast_arrays(low, at_low, high, at_high))
    low, at_low, high, at_high = repeat(xp, steps, halve, bracket)
    crossing = xp.clip(at_low / xp.maximum(at_low - at_high, TINY), 0.0, 1.0)
    return low + (high - low) * xp.where(at_high > 0, 1.0, crossing)


def maximiser(value: Callable[[Array], Array], high: Array, points: int = 33) -> Array:
    """The best point of [0, high], to 1e-8 of the range, by zooming in on a grid. NumPy only.

    `high` has a last axis of length 1, along which `value` is given its candidates.
    """
    best, reach, zoom = high / 2, 0.5, (points - 1) / 2
    while reach > 1e-8:
        grid = np.clip(best + high * reach * np.linspace(-1, 1, points), 0.0, high)
        best = np.take_along_axis(grid, np.argmax(value(grid), -1, keepdims=True), -1)
        reach /= zoom
    return best
