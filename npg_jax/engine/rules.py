"""The interface through which a sweep plays a game: start a trial, play a round, and measure it.

The compiled scan, the statistics and the store know the rules of play only by these methods.
`newsvendor_rules.py` has them for one retailer, and `competition.py` for several.

A cell's numbers come in two forms. Its `values` are whatever Python object the study gave it. Its
`game` holds the same numbers as a pytree of arrays, which `Rules.games` makes for the scan.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from npg_jax.engine.measuring import Metric
from npg_jax.numerics.arrays import PyTree, Real

SUMMED_PROFIT = "/equilibrium profit"
"""The counter for the sum of the equilibrium profit, in a game where that differs between trials or
rounds. No metric can have a name that starts with a slash."""


class Snapshot(NamedTuple):
    """What many trials recorded in one round, for `Rules.shares` to judge."""

    round: int
    columns: Mapping[str, np.ndarray]
    """The values of some metrics and counters, with the axes (cell, trial)."""


class Rules(ABC):
    """All that decides the compiled code of a cell. Cells whose rules are equal share that code.

    A subclass must be hashable. It holds none of a cell's numbers, so new numbers compile nothing.
    """

    @property
    @abstractmethod
    def metrics(self) -> Mapping[str, Metric]:
        """The metrics that `measure` gives, by name."""

    @abstractmethod
    def games(self, values: Sequence[Any], seed: int) -> PyTree:
        """Return the games of the cells with these values, as arrays along a first axis."""

    @abstractmethod
    def equilibrium_profit(self, games: PyTree) -> np.ndarray:
        """Return the profit of a round that regret is measured against, for each of the games."""

    # These are pure functions of one game and one trial, which the scan traces.

    @abstractmethod
    def init(self, game: PyTree, trial: Array) -> PyTree:
        """Return the state of the trial with this index, before round 1."""

    @abstractmethod
    def play(self, game: PyTree, state: PyTree, t: Array) -> tuple[PyTree, PyTree]:
        """Play round `t`. Return the next state, and whatever else `measure` needs of the round."""

    @abstractmethod
    def measure(self, game: PyTree, state: PyTree, played: PyTree, t: Array) -> Mapping[str, Real]:
        """Return the `metrics` and `counters` of round `t`, given what `play` returned for it."""

    def fold(self, game: PyTree, state: PyTree, t: Array) -> PyTree:
        """Fold any `Sum` of `numerics/sums.py`, but only if `t` is a multiple of `FOLD_EVERY`."""
        return state

    # The rest is optional too.

    @property
    def name(self) -> str | None:
        """Text that tells these rules from all others, as a key in the cache of compiled code.

        It is None if they hold code from outside the package. They are then traced to find a key.
        """
        return None

    @property
    def has_long_round(self) -> bool:
        """Whether a round is so much code that a GPU's loop should not hold several copies."""
        return False

    @property
    def table_size(self) -> int:
        """The number of entries in one trial's large tables, which limits the trials in memory."""
        return 0

    @property
    def trial_axes(self) -> PyTree:
        """The axis along which a block's states hold their trials, as `vmap` takes it.

        The last axis suits arithmetic on whole arrays. The first suits a large table of which each
        trial reads one row, since that row then lies together in memory.
        """
        return -1

    def extra_rounds(self, values: Any) -> Iterable[int]:
        """Return the rounds that a cell with these values needs recorded, beside the usual ones."""
        return ()

    @property
    def counters(self) -> tuple[str, ...]:
        """The names of what `measure` gives beside the metrics. They are not stored."""
        return ()

    @property
    def share_names(self) -> tuple[str, ...]:
        """The names of what `shares` gives. The results hold each one's mean over the trials."""
        return ()

    @property
    def watched(self) -> tuple[str, ...]:
        """The names of the metrics and counters that `shares` reads."""
        return ()

    def shares(self, earlier: Snapshot, last: Snapshot, profit: np.ndarray) -> list[np.ndarray]:
        """Judge finished trials on the host, to find those that a user should be warned of.

        Args:
            earlier: The trials before the last tenth of their rounds. In round 0 all values are 0.
            last: The trials in their last round.
            profit: The `equilibrium_profit` of each cell.

        Returns:
            For each of `share_names`, a number with the axes (cell, trial). Its mean is a share of
            the trials, such as those that were lost, or a share or a count of their rounds.
        """
        return []
