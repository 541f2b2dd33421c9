"""One-dimensional searches that solve a whole array of problems at once.

The first four find many digits, and are used before play. The others are quick enough for a round.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from npg_jax.numerics.arrays import TINY, PyTree, Real, computed_once, namespace, repeat

_RIVALS = 6  # The number of peaks that `highest_of_many` climbs.
_NEAR = 1e-5  # Two points are taken for one if they are within this share of the range.
_LEAST_FALL = 0.02  # The least slope that `secant_root` divides by.
_FLAT = 1e-4  # A peak has been found once both of its neighbours lose less than this share of it.
_NEWTON_STEPS, _MOST_STEPS = 6, 26
_CLIMBED_PEAKS, _GOLDEN_STEPS = 3, 16  # `best_peak` climbs so many peaks, in so many steps each.
_GOLDEN = (3 - 5**0.5) / 2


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
        return _choose(value > 0, (middle, value, high, at_high), (low, at_low, middle, value))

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


def highest_of_many(value: Callable[[Real], Real], high: Real) -> np.ndarray:
    """Do what `maximiser` does, for a function that has many peaks or teeth.

    The highest peaks of a grid are all climbed, in steps that halve. The same is then done on a
    finer grid around the best, in case the teeth were too close for the first one to tell apart.
    """

    def best_of(points: np.ndarray, heights: np.ndarray, count: int = 1) -> np.ndarray:
        return np.take_along_axis(points, np.argsort(-heights, stable=True)[..., :count], -1)

    best = np.asarray(high) / 2
    for reach, finest in ((1 / 2, 15), (1 / 16, 26)):
        grid = np.clip(best + high * reach * np.linspace(-1, 1, 257), 0.0, high)
        heights = np.asarray(value(grid))
        rises = np.diff(heights, prepend=-np.inf, append=-np.inf) > 0
        is_peak = rises[..., :-1] & ~rises[..., 1:]
        peaks = best_of(grid, np.where(is_peak, heights, -np.inf), _RIVALS)
        heights = np.asarray(value(peaks))
        for halvings in range(8, finest + 1):
            sides = np.clip([peaks + x * high * reach / 2**halvings for x in (-1, 1)], 0.0, high)
            found = np.split(np.asarray(value(np.concatenate(sides, -1))), 2, -1)
            for side, height in zip(sides, found, strict=True):
                peaks, heights = np.where(height > heights, side, peaks), np.fmax(height, heights)
        best = best_of(peaks, heights)
    return best


def highest_peak(value: Callable[[Real], Real], low: Real, high: Real, survey: int = 128) -> Real:
    """Find the maximum in [low, high] of a function that may have several peaks, under NumPy.

    A grid of `survey` intervals finds the peak, and the sign of a central difference then places it
    to about 1e-10 of the range, or 1e-5 at a kink. `value` is given its candidates along a new
    first axis.
    """
    low, high = np.broadcast_arrays(low, high)
    width = high - low

    def along(shares: np.ndarray) -> np.ndarray:
        return np.multiply.outer(shares, width)

    def slope(x: Real) -> Real:
        left, right = np.asarray(value(np.clip(x + along(np.array([-1e-5, 1e-5])), low, high)))
        return right - left

    best = np.argmax(value(low + along(np.linspace(0, 1, survey + 1))), axis=0)
    below, above = (low + width * np.clip((best + side) / survey, 0, 1) for side in (-1, 1))
    return sign_change(slope, below, above, steps=12)


def secant_root(
    falling: Callable[[Real], Real], low: Real, high: Real, guess: Real, steps: int
) -> Real:
    """Find the root in [low, high] of a function that falls nearly evenly from 1 to −1.

    This is Newton's method with each slope taken from the last two points. The result is `high` if
    the function is still positive there.
    """
    xp, width = namespace(low, high, guess), high - low

    def crossing(last: Real, at_last: Real, share: Real, value: Real) -> Real:
        # Between two very near points only rounding shows, so the fall is then taken to be 2.
        move = share - last
        fall = ((at_last - value) * move + 2 * _NEAR**2) / (move * move + _NEAR**2)
        return xp.clip(share + value / xp.maximum(fall, _LEAST_FALL), 0.0, 1.0)

    def step(points: tuple[Real, ...]) -> tuple[Real, ...]:
        share = crossing(*points)
        return *points[2:], share, falling(low + share * width)

    # The first two points are not tried. They lie on the line from 1 at `low` to 0 at the guess.
    first = xp.clip((guess - low) / xp.maximum(width, TINY), 0.0, 1.0)
    start: tuple[Real, ...] = (-first, 2 + 0 * first, 0 * first, 1 + 0 * first)
    return low + width * crossing(*repeat(xp, steps, step, start))


class _Bracket(NamedTuple):
    """The best point so far and its two neighbours, as shares of the range, with their values."""

    left: Real
    best: Real
    right: Real
    at_left: Real
    at_best: Real
    at_right: Real

    def parabola(self) -> tuple[Real, Real]:
        """Return the way from `best` to the top of the three points' parabola, and its bend."""
        xp, below, above = namespace(*self), self.best - self.left, self.right - self.best
        rise = (self.at_best - self.at_left) / xp.maximum(below, _NEAR**2)
        fall = (self.at_best - self.at_right) / xp.maximum(above, _NEAR**2)
        turn = xp.maximum(rise + fall, TINY)
        return (rise * above - fall * below) / (2 * turn), turn / (below + above)

    def golden_step(self) -> Real:
        """Return the way from `best` to the golden section of the wider side of the bracket."""
        below, above = self.best - self.left, self.right - self.best
        return _GOLDEN * namespace(*self).where(above > below, above, -below)

    def with_point(self, point: Real, value: Real) -> "_Bracket":
        """Narrow the bracket by a further point inside it."""
        xp, is_better = namespace(value), value > self.at_best
        moves_left = is_better == (point > self.best)

        def narrowed(left: Real, best: Real, right: Real, new: Real) -> tuple[Real, ...]:
            worse, better = xp.where(is_better, best, new), xp.where(is_better, new, best)
            return xp.where(moves_left, worse, left), better, xp.where(moves_left, right, worse)

        return _Bracket(*narrowed(*self[:3], point), *narrowed(*self[3:], value))


def surveyed_peak(
    value: Callable[[PyTree, Real], Real], given: PyTree, low: Real, high: Real, points: int
) -> Real:
    """Find the maximum in [low, high] of `value(given, x)`, in few enough steps for every round.

    The search tries `points` evenly spaced points, which must be enough to tell any peaks apart.
    From the best it takes a few steps of Newton's method, with the parabola through three points in
    place of derivatives. If those do not settle, the peak is a kink or a jump, and golden sections
    close in on it. Only values are compared, so the function need not be smooth.
    """
    xp, stride = namespace(low, high), 1 / (points - 1)

    def at(problem: tuple[PyTree, Real, Real], share: Real) -> Real:
        given, low, high = problem
        return computed_once(value(given, low + share * (high - low)))  # It has many uses.

    def try_next(survey: tuple[Real, ...]) -> tuple[Real, ...]:
        index, at_last, best, at_left, at_best, at_right = survey
        found = at((given, low, high), index * stride)
        at_right = xp.where(index == best + 1, found, at_right)
        new = (index, xp.where(index == 0, found, at_last), found, found)
        is_best = (index == 0) | (found > at_best)
        return index + 1, found, *_choose(is_best, new, (best, at_left, at_best, at_right))

    def refine(problem: PyTree, search: tuple[Real, ...]) -> tuple[tuple[Real, ...], Real]:
        taken, bracket = search[0], _Bracket(*search[1:])
        golden = bracket.golden_step()
        newton, bend = bracket.parabola()
        # A shorter step would show only rounding, so the wider side is then closed in one step.
        shortest = xp.sqrt(_FLAT / 2 * xp.abs(bracket.at_best) / bend + _NEAR**2)
        closing = xp.where(shortest * bend > TINY, xp.clip(golden, -shortest, shortest), golden)
        move = xp.where(xp.abs(newton) > shortest, newton, closing)
        point = bracket.best + xp.where(taken < _NEWTON_STEPS, move, golden)
        bracket = bracket.with_point(point, at(problem, point))
        drop = bracket.at_best - xp.minimum(bracket.at_left, bracket.at_right)
        is_done = (drop < _FLAT * xp.abs(bracket.at_best)) | (bracket.right - bracket.left < _NEAR)
        return (taken + 1, *bracket), is_done

    zero = 0 * (low + high)
    start: tuple[Real, ...] = (zero,) * 6
    _, _, best, *values = repeat(xp, points, try_next, start)
    shares = (xp.clip((best + side) * stride, 0.0, 1.0) for side in (-1, 0, 1))
    _, *found = _until_done(refine, (given, low, high), (zero, *shares, *values), _MOST_STEPS)
    bracket = _Bracket(*found)
    return low + (bracket.best + bracket.parabola()[0]) * (high - low)


def best_peak(
    value: Callable[[Real], Real],
    place: Callable[[Real], Real],
    points: int,
    beside: Callable[[Real, Real], Real],
) -> tuple[Real, Real]:
    """Find the maximum of a function that may have several peaks and jumps, within a round.

    A survey finds the three highest peaks, and golden sections close in on each, to a thousandth of
    the distance between two surveyed points. A peak that lies between two of those is missed.

    Args:
        value: The function.
        place: A rising function from a share, in [0, 1], to the point that lies so far along.
        points: The number of evenly spaced shares in the survey.
        beside: A function from a peak and a side, which is 0 or 1, to the allowed point just below
            or just above it.

    Returns:
        The best of the allowed points beside the peaks, and its value.
    """
    import jax.numpy as xp  # The searches that run before play must not import JAX.

    zero, stride = xp.zeros(()), 1 / (points - 1)
    lowest = zero - np.inf

    def at(share: Real) -> Real:  # The point and the value both have many uses.
        return computed_once(value(computed_once(place(share))))

    def try_next(survey: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        index, before, last, peaks = survey
        found = xp.where(index < points, at(xp.minimum(index * stride, 1.0)), lowest)
        new: tuple[Real, ...]
        new = (index - 1) * stride + zero, xp.where((last > before) & (last >= found), last, lowest)
        ranked = []
        for peak in peaks:  # The new peak takes its place among the highest, and moves others down.
            is_higher = new[1] > peak[1]
            ranked.append(_choose(is_higher, new, peak))
            new = _choose(is_higher, peak, new)
        return index + 1, last, found, ranked

    def narrow(bracket: _Bracket) -> _Bracket:
        share = bracket.best + bracket.golden_step()
        return bracket.with_point(share, at(share))

    def climb_next(search: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        ((share, height), *others), best = search
        left, right = xp.maximum(share - stride, 0.0), xp.minimum(share + stride, 1.0)
        start = _Bracket(left, share, right, height, height, height)
        peak = place(repeat(xp, _GOLDEN_STEPS, narrow, start).best)

        def try_side(sides: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
            side, best = sides
            point = computed_once(beside(peak, side))
            found = computed_once(value(point))
            return side + 1, _choose(found > best[1], (point, found), best)

        return [*others, (share, height)], repeat(xp, 2, try_side, (xp.zeros(()), best))[1]

    nothing: list[tuple[Real, ...]] = [(zero, lowest)] * _CLIMBED_PEAKS
    peaks = repeat(xp, points + 1, try_next, (xp.zeros(()), lowest, lowest, nothing))[-1]
    return repeat(xp, _CLIMBED_PEAKS, climb_next, (peaks, (place(zero), lowest)))[1]


def fixed_point(
    improve: Callable[[PyTree, Real], tuple[Real, Real]], given: PyTree, value: Real, most: int
) -> Real:
    """Improve a value until it is nearly right, at most `most` times, and then once more.

    `improve(given, value)` returns a better value, and whether that one is nearly right.
    """

    def step(given: PyTree, search: tuple[Real, ...]) -> tuple[tuple[Real, ...], Real]:
        better, is_near = improve(given, *search)
        return (better,), is_near

    return improve(given, *_until_done(step, given, (value,), most))[0]


def _until_done(
    step: Callable[[PyTree, tuple[Real, ...]], tuple[tuple[Real, ...], Real]],
    given: PyTree,
    values: tuple[Real, ...],
    most: int,
) -> tuple[Real, ...]:
    """Replace the values by `step(given, values)` until it says so, at most `most` times."""
    xp = namespace(*values)

    def unless_done(given: PyTree, search: tuple[PyTree, Real]) -> tuple[PyTree, Real]:
        values, was_done = search
        stepped, is_done = step(given, values)
        return _choose(was_done, values, stepped), xp.logical_or(was_done, is_done)

    start = values, xp.zeros(xp.shape(values[0]), bool)
    if xp is np:
        return repeat(np, most, partial(unless_done, given), start)[0]
    from npg_jax.numerics.compiler import repeat_until

    return repeat_until(most, unless_done, given, start)


def _choose(condition: Real, if_true: Sequence[Real], if_false: Sequence[Real]) -> tuple[Real, ...]:
    pairs = zip(if_true, if_false, strict=True)
    return tuple(namespace(condition).where(condition, x, y) for x, y in pairs)
