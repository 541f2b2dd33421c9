"""Statistics over trials, gathered batch by batch in float64."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from npg_jax.names import REGRETS
from npg_jax.store.results import GROUPS, group_sizes
from npg_jax.threads import in_parallel


class Tally(NamedTuple):
    """Running statistics of a few cells. The first three have the axes (metric, round, cell)."""

    mean: np.ndarray
    squares: np.ndarray
    quartiles: np.ndarray
    """With the three quartiles as a first axis."""
    group_sums: np.ndarray
    """(regret, cell, group)."""
    finals: np.ndarray
    """(regret, cell, trial). It has no trials unless they are saved."""

    @classmethod
    def empty(cls, shape: tuple[int, int, int], trials: int, saved: int, dtype: str) -> "Tally":
        per_cell = (len(REGRETS), shape[-1])
        return cls(
            np.zeros(shape),
            np.zeros(shape),
            np.zeros((3, *shape), dtype),
            np.zeros((*per_cell, min(trials, GROUPS))),
            np.zeros((*per_cell, saved), dtype),
        )

    def add_moments(self, at: slice, before: int, counts: np.ndarray, rows: np.ndarray) -> None:
        """Merge rows into the first `before` trials, after Chan, Golub and LeVeque.

        `rows` holds each row's mean and squares, with the axes (metric, round, cell, row).
        """
        added, (means, squares) = int(counts.sum()), rows
        # About the first row, so that equal trials give exactly their value and no spread.
        mean = means[..., 0] + ((means - means[..., :1]) * counts).sum(-1) / added
        within = (squares + counts * (means - mean[..., None]) ** 2).sum(-1)
        shift, share = mean - self.mean[:, at], added / (before + added)
        self.mean[:, at] += shift * share
        self.squares[:, at] += within + shift**2 * (before * share)

    def add_quartiles(self, at: slice, values: np.ndarray) -> None:
        """`values` has the axes (metric, round, cell, trial), and is sorted in place."""
        in_parallel(np.ndarray.sort, values)
        last = values.shape[-1] - 1
        for quarter, quartile in enumerate(self.quartiles, start=1):
            index, remainder = divmod(last * quarter, 4)
            below, above = values[..., index], values[..., min(index + 1, last)]
            quartile[:, at] = below + (above - below) * (remainder / 4)

    def add_finals(self, before: int, regrets: np.ndarray) -> None:
        """`regrets` has the axes (regret, cell, trial), and follows the first `before` trials."""
        added, groups = regrets.shape[-1], self.group_sums.shape[-1]
        group = np.arange(before, before + added) % groups
        for index in np.ndindex(regrets.shape[:-1]):
            self.group_sums[index] += np.bincount(group, regrets[index], groups)
        if self.finals.size:
            self.finals[..., before : before + added] = regrets

    def variables(self, metrics: Sequence[str], trials: int) -> dict[str, np.ndarray]:
        """The finished statistics as variables of a result, each with cells as its first axis."""
        stderr = np.sqrt(self.squares / (trials * max(trials - 1, 1)))
        statistics = np.stack([self.mean, stderr, *self.quartiles], dtype=self.quartiles.dtype)
        variables = dict(zip(metrics, statistics.transpose(1, 3, 0, 2), strict=True))
        sizes = group_sizes(trials)
        for regret, sums, finals in zip(REGRETS, self.group_sums, self.finals, strict=True):
            variables[f"grouped_{regret}"] = (sums / sizes).astype(finals.dtype)
            if finals.size:
                variables[f"final_{regret}"] = finals
        return variables
