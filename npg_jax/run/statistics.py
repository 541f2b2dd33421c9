"""Statistics over trials, gathered batch by batch in float64."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from npg_jax.store.names import REGRETS
from npg_jax.store.results import group_sizes


def regrets_among(metrics: Sequence[str]) -> list[str]:
    return [name for name in REGRETS if name in metrics]


class RunningStatistics(NamedTuple):
    """Running statistics of a few cells. The first three have the axes (metric, round, cell)."""

    mean: np.ndarray
    squares: np.ndarray
    quartiles: np.ndarray
    """With the quartiles as a first axis, which is empty unless they are wanted."""
    group_sums: np.ndarray
    """(regret, cell, group)."""
    finals: np.ndarray
    """(regret, cell, trial). It has no trials unless they are saved."""
    equilibrium_profit: np.ndarray
    marks: np.ndarray
    """(cell, trial): the leader's regret before the last tenth of the rounds, in this batch."""
    lost: np.ndarray
    """The number of trials, by cell."""
    above_choke: np.ndarray
    """The sum over trials of their share of such rounds, by cell."""
    failures: np.ndarray
    """By cell: why it has no numbers, or nothing."""

    def add_moments(self, at: slice, before: int, counts: np.ndarray, parts: np.ndarray) -> None:
        """Merge parts into the first `before` trials, after Chan, Golub and LeVeque.

        `parts` holds each one's mean and squares, with the axes (metric, round, cell, part).
        """
        added, (means, squares) = int(counts.sum()), parts
        # About the first part, so that equal trials give exactly their value and no spread.
        mean = means[..., 0] + ((means - means[..., :1]) * counts).sum(-1) / added
        within = (squares + counts * (means - mean[..., None]) ** 2).sum(-1)
        shift, share = mean - self.mean[:, at], added / (before + added)
        self.mean[:, at] += shift * share
        self.squares[:, at] += within + shift**2 * (before * share)

    def add_quartiles(self, at: slice, ranked: int, neighbours: np.ndarray) -> None:
        """`neighbours` are the values below and above the quartiles of `ranked` trials."""
        for quarter, (below, above) in enumerate(zip(*neighbours, strict=True)):
            share = (ranked - 1) * (quarter + 1) % 4 / 4
            self.quartiles[quarter, :, at] = below + (above - below) * share

    def add_finals(self, regret: int, first_trial: int, before: int, values: np.ndarray) -> None:
        """`values` has the axes (cell, trial), and follows `before` trials of this tally."""
        added, groups = values.shape[-1], self.group_sums.shape[-1]
        group = np.arange(first_trial, first_trial + added) % groups
        for sums, row in zip(self.group_sums[regret], values, strict=True):
            sums += np.bincount(group, row, groups)
        if self.finals.size:
            self.finals[regret, :, before : before + added] = values

    @classmethod
    def joined(
        cls, tallies: Sequence["RunningStatistics"], counts: Sequence[int]
    ) -> "RunningStatistics":
        """Of consecutive ranges of trials of the same cells. The first has the quartiles."""
        first, *others = tallies
        if others:
            parts = np.stack([(other.mean, other.squares) for other in others], axis=-1)
            first.add_moments(slice(None), counts[0], np.array(counts[1:]), parts)
        failures = np.array([tally.failures for tally in tallies])
        return first._replace(
            lost=np.sum([tally.lost for tally in tallies], axis=0),
            above_choke=np.sum([tally.above_choke for tally in tallies], axis=0),
            failures=failures[(failures != "").argmax(axis=0), np.arange(failures.shape[1])],
            group_sums=np.sum([tally.group_sums for tally in tallies], axis=0),
            finals=np.concatenate([t.finals for t in tallies], axis=-1) if others else first.finals,
        )

    def variables(self, metrics: Sequence[str], trials: int) -> dict[str, np.ndarray]:
        """The finished statistics as variables of a result, each with cells as its first axis."""
        stderr = np.sqrt(self.squares / (trials * max(trials - 1, 1)))
        statistics = np.stack([self.mean, stderr, *self.quartiles], dtype=self.quartiles.dtype)
        variables = dict(zip(metrics, statistics.transpose(1, 3, 0, 2), strict=True))
        sizes, regrets = group_sizes(trials), regrets_among(metrics)
        for regret, sums, finals in zip(regrets, self.group_sums, self.finals, strict=True):
            variables[f"grouped_{regret}"] = (sums / sizes).astype(finals.dtype)
            if finals.size:
                variables[f"final_{regret}"] = finals
        for regret, name, count in (
            ("leader_regret", "lost_share", self.lost),
            ("follower_regret", "above_choke_share", self.above_choke),
        ):
            if regret in metrics:
                variables[name] = count / trials
        for values in variables.values():
            values[self.failures != ""] = np.nan
        return variables | {"equilibrium_profit": self.equilibrium_profit, "failure": self.failures}
