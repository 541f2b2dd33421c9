"""One-dimensional searches that solve a whole array of problems at once."""

from collections.abc import Callable
from functools import partial

import numpy as np

from npg_jax.numerics.arrays import TINY, PyTree, Real, namespace, repeat

_SURVEY = 128  # The intervals of the grid on which `highest_peak` first looks.


def sign_change(slope: Callable[[Real], Real], low: Real, high: Real, steps: int) -> Real:
    """Find where `slope` turns from positive to negative, or the end of the range if nowhere.

    The search bisects `steps` times and then interpolates, which doubles the correct digits of a
    smooth root.
    """
    at_low, at_high = slope(low), slope(high)
    xp = namespace(at_low, at_high)

    def halve(bracket: tuple[Real, ...]) -> tuple[Real, ...]:
        low, at_low, high, at_high = bracket
        middle = (low + high) / 2
        value = slope(middle)
        above, below = (middle, value, high, at_high), (low, at_low, middle, value)
        return tuple(xp.where(value > 0, x, y) for x, y in zip(above, below, strict=True))

    bracket = tuple(xp.broadcast_arrays(low, at_low, high, at_high))
    low, at_low, high, at_high = repeat(xp, steps, halve, bracket)
    crossing = xp.clip(at_low / xp.maximum(at_low - at_high, TINY), 0.0, 1.0)
    return low + (high - low) * xp.where(at_high > 0, 1.0, crossing)


def maximiser(value: Callable[[Real], Real], high: Real, points: int = 33) -> np.ndarray:
    """Find the maximum of `value` in [0, high], to 1e-8 of the range, on ever finer grids.

    This runs only under NumPy. `high` has a last axis of length 1, along which `value` is
    given its candidates.
    """
    best, reach, zoom = np.asarray(high) / 2, 0.5, (points - 1) / 2
    while reach > 1e-8:
        grid = np.clip(best + high * reach * np.linspace(-1, 1, points), 0.0, high)
        best = np.take_along_axis(grid, np.argmax(value(grid), -1, keepdims=True), -1)
        reach /= zoom
    return best


def highest_peak(value: Callable[[Real], Real], low: Real, high: Real) -> Real:
    """Find the maximum in [low, high] of a function that may have several peaks, under NumPy.

    A grid finds the peak, and the sign of a central difference then places it to about 1e-10
    of the range, or 1e-5 at a kink. `value` is given its candidates along a new first axis.
    """
    low, high = np.broadcast_arrays(low, high)
    width = high - low

    def along(shares: np.ndarray) -> np.ndarray:
        return np.multiply.outer(shares, width)

    def slope(x: Real) -> Real:
        left, right = np.asarray(value(np.clip(x + along(np.array([-1e-5, 1e-5])), low, high)))
        return right - left

    best = np.argmax(value(low + along(np.linspace(0, 1, _SURVEY + 1))), axis=0)
    below, above = (low + width * np.clip((best + side) / _SURVEY, 0, 1) for side in (-1, 1))
    return sign_change(slope, below, above, steps=12)


def best_bracket(
    value: Callable[[Real], Real], low: Real, high: Real, points: int
) -> tuple[Real, Real]:
    """Try evenly spaced points inside a range, and return the two neighbours of the best."""
    xp, stride = namespace(low, high), (high - low) / (points + 1)

    def try_next(search: tuple[Real, ...]) -> tuple[Real, ...]:
        point, best, at_best = search
        at_point = value(point)
        return (
            point + stride,
            xp.where(at_point > at_best, point, best),
            xp.maximum(at_point, at_best),
        )

    start: tuple[Real, ...] = (low + stride, low + stride, 0 * stride - xp.inf)
    _, best, _ = repeat(xp, points, try_next, start)
    return best - stride, best + stride


def golden_section(value: Callable[[Real], Real], low: Real, high: Real, steps: int) -> Real:
    """Find the maximum of a function that has one peak, and may be flat to the right of it."""
    xp, ratio = namespace(low, high), (5**0.5 - 1) / 2

    def narrow(search: tuple[Real, ...]) -> tuple[Real, ...]:
        near, far, best, at_best = search  # The best point is `ratio` of the way from near to far.
        probe = far + ratio * (near - far)
        at_probe = value(probe)
        is_better = (at_probe > at_best) | ((at_probe == at_best) & (probe < best))
        better, worse = (best, near, probe, at_probe), (probe, far, best, at_best)
        near, far, best, at_best = (
            xp.where(is_better, x, y) for x, y in zip(better, worse, strict=True)
        )
        swaps = xp.abs(best - near) < xp.abs(best - far)
        return xp.where(swaps, far, near), xp.where(swaps, near, far), best, at_best

    first = low + ratio * (high - low)
    return repeat(xp, steps, narrow, tuple(xp.broadcast_arrays(low, high, first, value(first))))[2]


def fixed_point(
    improve: Callable[[PyTree, Real], tuple[Real, Real]], given: PyTree, value: Real, most: int
) -> Real:
    """Improve a value until it is nearly right, at most `most` times, and then once more.

    `improve(given, value)` returns a better value, and whether that one is nearly right.
    """
    xp = namespace(value)

    def step(given: PyTree, search: tuple[Real, ...]) -> tuple[Real, ...]:
        value, is_near = search
        better, is_nearer = improve(given, value)
        return xp.where(is_near, value, better), xp.logical_or(is_near, is_nearer)

    if xp is np:
        search: tuple[Real, ...] = (value, False)
        value, _ = repeat(np, most, partial(step, given), search)
    else:
        from npg_jax.numerics.compiler import repeat_until

        value = repeat_until(most, step, given, value)
    return improve(given, value)[0]
