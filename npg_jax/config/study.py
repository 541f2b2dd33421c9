"""A study: the cells that a sweep plays, and all else that `npg_jax.run` asks about them.

Nothing here knows the game. `game_study.py` completes the class for a config of the Newsvendor
Pricing Game. This module also gives each cell the key under which its results are stored. A change
to what goes into a key makes every stored result look like another config's, so `tests/released`
holds the keys of earlier releases.
"""

import hashlib
import itertools
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from npg_jax.config.documents import ConfigValue
from npg_jax.config.schema import Config
from npg_jax.engine.measuring import BuiltInMetric, Metric
from npg_jax.engine.rules import Rules
from npg_jax.store.metrics import MetricRecord
from npg_jax.store.names import QUANTILE_TRIALS, StoredConfig, point_label
from npg_jax.store.results import Contents, recorded_rounds

NUMERICS = 1
"""Part of every cell's key. Raise it with any change that alters results beyond rounding."""
_ROOM_FOR_TABLES = 2**28  # Bytes. It is the same on every machine, so that results are too.


def table_bytes(rules: Rules, config: Config) -> int:
    """Return the bytes of one trial's large tables."""
    return rules.table_size * np.dtype(config.precision).itemsize


def trials_with_room(rules: Rules, config: Config) -> int:
    """Return how many trials may be in memory together, which is a power of 2 and at least 16."""
    fitting = _ROOM_FOR_TABLES // max(table_bytes(rules, config), 1)
    return 2 ** (max(fitting, 16).bit_length() - 1)


@dataclass(frozen=True)
class Cell:
    """One scenario, played by one policy, at one point of the grid."""

    scenario: str
    policy: str
    rules: Rules
    """What decides the cell's compiled code. Cells with equal rules share a kernel."""
    values: Any
    """The cell's numbers, as `rules.games` takes them."""


class OwnCode(NamedTuple):
    """What tracing showed of a kernel that holds some of the user's code."""

    name: str
    """A digest of the software and the sources. Only traces of one name can be compared."""
    digest: str
    """A digest of the traced round."""
    has_callbacks: bool
    """Whether the kernel gets values from Python while it runs."""
    has_agent: bool
    """Whether it holds a trained agent, whose weights may change too little to show in play."""
    warnings: list[str]


@dataclass(frozen=True)
class Study(ABC):
    """Everything that a sweep will play and record."""

    config: Config
    axes: dict[str, list[ConfigValue]]
    """The values of each parameter that the grid sweeps."""
    metrics: Mapping[str, Metric]
    """The metrics that are wanted. A cell records those that have a meaning in it."""
    cells: Sequence[Cell]
    """The cells in the order of `coordinates`, with the last dimension changing fastest."""
    warnings: list[str]

    @property
    @abstractmethod
    def resolved(self) -> StoredConfig:
        """The config with its defaults and ranges spelt out. It loads to the same study."""

    @abstractmethod
    def identity(self, cell: Any) -> list[object]:
        """List, for JSON, what a cell's numbers depend on beyond what all cells share."""

    @cached_property
    def coordinates(self) -> dict[str, list[ConfigValue]]:
        """The labels along each dimension of the cells: scenario, policy, and the grid's axes."""
        scenarios = dict.fromkeys(cell.scenario for cell in self.cells)
        policies = dict.fromkeys(cell.policy for cell in self.cells)
        axes = {key: [*map(point_label, points)] for key, points in self.axes.items()}
        return {"scenario": list(scenarios), "policy": list(policies), **axes}

    @cached_property
    def kernels(self) -> dict[Rules, Cell]:
        """The first cell that has each of the study's rules."""
        firsts: dict[Rules, Cell] = {}
        for cell in self.cells:
            firsts.setdefault(cell.rules, cell)
        return firsts

    @cached_property
    def rounds(self) -> np.ndarray:
        """The rounds that every cell records: the usual ones, and all that any cell asks for."""
        return recorded_rounds(self.config.horizon, *self._extra_rounds)

    @cached_property
    def _extra_rounds(self) -> list[int]:
        horizon = self.config.horizon
        asked = {t for cell in self.cells for t in cell.rules.extra_rounds(cell.values)}
        return sorted({t for t in asked if 1 <= t <= horizon} - {*recorded_rounds(horizon)})

    @cached_property
    def keys(self) -> list[str]:
        """For each cell, a digest of everything that its numbers depend on."""
        return self.keys_at(self.config.trials)

    def keys_at(self, trials: int) -> list[str]:
        """Return the keys that the cells have when they hold this number of trials."""
        if trials not in self._keys_by_trials:
            config = self.config
            shared = [NUMERICS, config.seed, trials, config.horizon, config.precision]
            texts = (json.dumps([shared, *self.identity(c)], sort_keys=True) for c in self.cells)
            keys = [hashlib.sha256(text.encode()).hexdigest()[:24] for text in texts]
            self._keys_by_trials[trials] = keys
        return self._keys_by_trials[trials]

    def current_keys(self, counts: Iterable[int]) -> dict[str, str]:
        """Map each cell's key at any of these numbers of trials to its entry in `keys`.

        A cell with more trials than the study has cannot be used, so such a count is left out.
        """
        usable = {trials for trials in counts if trials <= self.config.trials}
        pairs = (zip(self.keys_at(trials), self.keys, strict=True) for trials in usable)
        return dict(itertools.chain.from_iterable(pairs))

    @cached_property
    def _keys_by_trials(self) -> dict[int, list[str]]:
        return {}

    @cached_property
    def contents(self) -> Contents:
        """What is recorded of each cell, which decides whether stored results are enough."""
        config = self.config
        is_usual = config.ranked_trials == min(config.trials, QUANTILE_TRIALS)
        return Contents(
            has_trials=config.save_trials,
            metrics=sorted(self.metrics.keys() - self.metric_digests.keys()),
            quantile_trials=None if is_usual else config.ranked_trials,
            extra_metrics=self.metric_digests,
            traces={code.name: code.digest for code in self.inspections.values()},
            extra_rounds=self._extra_rounds,
        )

    @cached_property
    def metric_records(self) -> dict[str, MetricRecord]:
        """What the results will say about each metric that some cell records."""
        recorded = {name for rules in self.kernels for name in rules.metrics}
        return {name: _record(name, x) for name, x in self.metrics.items() if name in recorded}

    # A study that can hold a user's code replaces these three.

    @property
    def metric_digests(self) -> dict[str, str]:
        """The digest of the code of each of the user's own metrics."""
        return {}

    @property
    def inspections(self) -> dict[Rules, OwnCode]:
        """What tracing showed of each kernel that holds any of the user's code."""
        return {}

    def owners(self, cell: Any) -> str:
        """Name the user's code in a cell, as the subject of a sentence, or return "" if none."""
        return ""

    # With the rest, a study adds what it knows of its own game to the results and their warnings.

    @property
    def attributes(self) -> dict[str, str]:
        """Further attributes of the results, for the report."""
        return {}

    @property
    def trial_variables(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        """Further variables by (cell, trial), each a function of the cells' numbers of trials."""
        return {}

    def findings(self, results: xr.Dataset) -> Iterable[str]:
        """Return warnings about what the results show."""
        return ()

    def leaves_nothing_to_chance(self, cell: Any) -> bool:
        """Tell whether every trial of a cell is known to have the same main regret."""
        return False

    def advice_on_failure(self, cell: Any) -> str | None:
        """Say where to look for the cause of a NaN in a cell, if anything is suspect."""
        return None


def _record(name: str, metric: Metric) -> MetricRecord:
    record = MetricRecord(metric.label or name, metric.higher_is_better, bool(metric.denominator))
    if not isinstance(metric, BuiltInMetric):
        return record._replace(is_own=True)
    return record._replace(role=metric.role, heading=metric.heading, note=metric.note)
