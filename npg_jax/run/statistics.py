"""Statistics over a job's trials, gathered on the host batch by batch, in float64.

The worker adds each segment's records here. The finished statistics become the variables of the
results, so no trial's history is ever kept.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from npg_jax.config.study import Study
from npg_jax.engine.rules import Rules
from npg_jax.run.jobs import Job
from npg_jax.store.results import CHUNK_TRIALS, GROUPS, group_sizes

_LONGEST_FAILURE = 800  # Characters.


def rankable_among(rules: Rules) -> list[str]:
    """The metrics that cover a whole trial, whose final values are kept for groups of trials.

    A user's metric is left out if another has the name under which those values would be stored.
    """
    metrics = rules.metrics
    return [
        name
        for name, metric in metrics.items()
        if metric.is_total and not (f"grouped_{name}" in metrics or f"final_{name}" in metrics)
    ]


class RunningStatistics(NamedTuple):
    """The statistics of a job's cells over the trials played so far. The arrays change in place."""

    mean: np.ndarray
    """The mean over trials, with the axes (metric, recorded round, cell)."""
    squares: np.ndarray
    """The sum of squared deviations from the mean, with the same axes as the mean."""
    quartiles: np.ndarray
    """Axes (quartile, metric, recorded round, cell). The first is empty if none are wanted."""
    group_sums: np.ndarray
    """The final totals summed over each group of trials, with the axes (total, cell, group). Here
    and below, a total is any of the metrics that `rankable_among` lists."""
    finals: np.ndarray
    """The final totals, with the axes (total, cell, trial). Empty without `save_trials`."""
    equilibrium_profit: np.ndarray
    """The profit a round that each cell's regret is measured against. If that varies, this is its
    mean over the rounds of the finished trials."""
    earlier: np.ndarray
    """The rules' `watched` columns before the last tenth of the rounds, with the axes (column,
    cell, trial of this batch)."""
    share_sums: np.ndarray
    """The rules' `shares` summed over the trials, with the axes (share, cell)."""
    failures: np.ndarray
    """For each cell, the reason why it has no numbers, or an empty string."""

    @classmethod
    def empty(cls, study: Study, job: Job, equilibrium_profit: np.ndarray) -> "RunningStatistics":
        """The statistics of a job before any of its trials is played."""
        config, rules, cells = study.config, job.first.rules, len(job.cells)
        shape = (len(rules.metrics), len(study.rounds), cells)
        totals = len(rankable_among(rules))
        saved_trials = len(job.trials) if config.save_trials else 0
        return cls(
            mean=np.zeros(shape),
            squares=np.zeros(shape),
            quartiles=np.zeros((3 if job.stage.trials_to_rank else 0, *shape), config.precision),
            group_sums=np.zeros((totals, cells, min(job.stage.total, GROUPS))),
            finals=np.zeros((totals, cells, saved_trials), config.precision),
            equilibrium_profit=np.array(equilibrium_profit),
            earlier=np.zeros(
                (len(rules.watched), cells, job.layout.batch_trials), config.precision
            ),
            share_sums=np.zeros((len(rules.share_names), cells)),
            failures=np.full(cells, "", f"U{_LONGEST_FAILURE}"),
        )

    @property
    def has_failed(self) -> np.ndarray:
        """Whether each cell has met a NaN or an infinity."""
        return self.failures != ""

    def add_moments(self, at: slice, before: int, counts: np.ndarray, parts: np.ndarray) -> None:
        """Merge more trials into the mean and squares, by the rule of Chan, Golub and LeVeque.

        Args:
            at: The recorded rounds to update.
            before: The number of trials that those rounds already include.
            counts: The number of trials in each new part.
            parts: The parts' moments, with the axes (mean or squares, metric, round, cell, part).
        """
        means, squares = parts
        added = int(counts.sum())
        # Summed about the first part, so that equal trials give exactly their value and no spread.
        mean = means[..., 0] + ((means - means[..., :1]) * counts).sum(-1) / added
        within = (squares + counts * (means - mean[..., None]) ** 2).sum(-1)
        shift = mean - self.mean[:, at]
        share = added / (before + added)
        self.mean[:, at] += shift * share
        self.squares[:, at] += within + shift**2 * (before * share)

    def add_quartiles(self, at: slice, ranked: int, neighbours: np.ndarray) -> None:
        """Interpolate the quartiles of `ranked` trials between the values below and above them."""
        for quarter, (below, above) in enumerate(zip(*neighbours, strict=True)):
            share = (ranked - 1) * (quarter + 1) % 4 / 4
            self.quartiles[quarter, :, at] = below + (above - below) * share

    def add_finals(self, index: int, first_trial: int, before: int, values: np.ndarray) -> None:
        """Add a batch's final totals to their groups' sums, and keep them if trials are saved.

        Args:
            index: The metric's place in the list that `rankable_among` gives.
            first_trial: The index of the batch's first trial within a cell.
            before: The number of trials in the job's earlier batches.
            values: The totals, with the axes (cell, trial).
        """
        added, groups = values.shape[-1], self.group_sums.shape[-1]
        group = np.arange(first_trial, first_trial + added) % groups
        for sums, row in zip(self.group_sums[index], values, strict=True):
            sums += np.bincount(group, row, groups)
        if self.finals.size:
            self.finals[index, :, before : before + added] = values

    @classmethod
    def joined(
        cls, parts: Sequence["RunningStatistics"], counts: Sequence[int]
    ) -> "RunningStatistics":
        """Combine jobs that played consecutive ranges of the same cells, with `counts` trials each.

        The first part has the quartiles, and its mean and squares are updated in place.
        """
        first, *others = parts
        if not others:
            return first
        moments = np.stack([(other.mean, other.squares) for other in others], axis=-1)
        first.add_moments(slice(None), counts[0], np.array(counts[1:]), moments)
        failures = np.array([part.failures for part in parts])
        # Averaged about the first part, so that equal values stay exactly as they are.
        gaps = [part.equilibrium_profit - first.equilibrium_profit for part in parts]
        profit = first.equilibrium_profit + np.average(gaps, axis=0, weights=counts)
        return first._replace(
            equilibrium_profit=profit.astype(first.equilibrium_profit.dtype),
            share_sums=np.sum([part.share_sums for part in parts], axis=0),
            failures=failures[(failures != "").argmax(axis=0), np.arange(failures.shape[1])],
            group_sums=np.sum([part.group_sums for part in parts], axis=0),
            finals=np.concatenate([part.finals for part in parts], axis=-1),
        )

    def variables(self, rules: Rules, trials: int) -> dict[str, np.ndarray]:
        """The finished statistics as variables of the results, each with the cell as first axis."""
        metrics = rules.metrics
        stderr = np.sqrt(self.squares / (trials * max(trials - 1, 1)))
        statistics = np.stack([self.mean, stderr, *self.quartiles], dtype=self.quartiles.dtype)
        variables = dict(zip(metrics, statistics.transpose(1, 3, 0, 2), strict=True))
        totals = rankable_among(rules)
        for name, sums, finals in zip(totals, self.group_sums, self.finals, strict=True):
            variables[f"grouped_{name}"] = (sums / group_sizes(trials)).astype(finals.dtype)
            if finals.size:
                variables[f"final_{name}"] = finals
        variables |= zip(rules.share_names, self.share_sums / trials, strict=True)
        for values in variables.values():
            values[self.has_failed] = np.nan
        return variables | {
            "equilibrium_profit": self.equilibrium_profit,
            "failure": self.failures,
            CHUNK_TRIALS: np.full(len(self.failures), trials),
        }

    @classmethod
    def from_variables(
        cls, variables: Mapping[str, np.ndarray], rules: Rules, trials: int, total: int
    ) -> "RunningStatistics":
        """Undo `variables` for cells of `trials`, which later trials will bring up to `total`."""
        metrics = rules.metrics
        statistics = np.stack([variables[name] for name in metrics]).transpose(2, 0, 3, 1)
        totals, cells = rankable_among(rules), statistics.shape[-1]
        sizes = group_sizes(trials)
        group_sums = np.zeros((len(totals), cells, min(total, GROUPS)))
        saved_trials = trials if any(f"final_{name}" in variables for name in totals) else 0
        finals = np.zeros((len(totals), cells, saved_trials), statistics.dtype)
        for index, name in enumerate(totals):
            group_sums[index, :, : len(sizes)] = variables[f"grouped_{name}"] * sizes
            if saved_trials:
                finals[index] = variables[f"final_{name}"]
        shares = np.array([variables[name] for name in rules.share_names], float)
        return cls(
            mean=statistics[0].astype(float),
            squares=statistics[1].astype(float) ** 2 * (trials * (trials - 1.0)),
            quartiles=statistics[2:],
            group_sums=group_sums,
            finals=finals,
            equilibrium_profit=variables["equilibrium_profit"],
            earlier=np.zeros(0),
            share_sums=shares.reshape(-1, cells) * trials,
            failures=variables["failure"],
        )
