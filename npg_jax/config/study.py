"""A study: a checked config, expanded into one cell for each scenario, policy and grid point.

`planning.plan` makes a study, and `npg_jax.run` plays its cells. This module also gives each cell
the key under which its results are stored. A change to what goes into a key makes every stored
result look like another config's, so `tests/released` holds the keys of earlier releases.
"""

import hashlib
import itertools
import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import jax

from npg_jax.config.documents import ConfigValue
from npg_jax.config.fingerprints import fingerprint, package_digest
from npg_jax.config.inspection import Inspection, inspect_game
from npg_jax.config.own_parts import LoadedCode
from npg_jax.config.policies import ResolvedPolicy
from npg_jax.config.scenarios import ResolvedScenario
from npg_jax.config.schema import CONFIG_KEYS, Config
from npg_jax.engine.game import GameStructure, GameValues, one_game
from npg_jax.engine.machine import processor
from npg_jax.engine.metrics import Metric
from npg_jax.market.features import Feature
from npg_jax.market.options import without_defaults
from npg_jax.market.scenario import KEYS, USUAL_PRICE_MAX
from npg_jax.store.names import BUILT_IN_METRICS, LEADER_LOSS, QUANTILE_TRIALS
from npg_jax.store.results import Contents

NUMERICS = 1
"""Part of every cell's key. Raise it with any change that alters results beyond rounding."""


@dataclass(frozen=True)
class Cell:
    """One scenario, played by one policy, at one point of the grid."""

    scenario: str
    policy: str
    structure: GameStructure
    """What decides the cell's compiled code. Cells with equal structures share a kernel."""
    values: GameValues
    demand_code: str | None
    """A digest of the demand curve's code, or None if the curve is built in."""


@dataclass(frozen=True)
class Study:
    """Everything that a sweep will play and record."""

    config: Config
    scenarios: dict[str, ResolvedScenario]
    policies: dict[str, ResolvedPolicy]
    extra_metrics: dict[str, LoadedCode[Metric]]
    axes: dict[str, list[ConfigValue]]
    """The values of each parameter that the grid sweeps."""
    cells: list[Cell]
    """The cells in the order of `coordinates`, with the last dimension changing fastest."""
    warnings: list[str]

    @property
    def coordinates(self) -> dict[str, list[ConfigValue]]:
        """The labels along each dimension of the cells: scenario, policy, and the grid's axes."""
        return {"scenario": list(self.scenarios), "policy": list(self.policies), **self.axes}

    @property
    def resolved(self) -> dict[str, ConfigValue]:
        """The config with its defaults and ranges spelt out. It loads to the same study."""
        spelt_out = {key: getattr(self.config, key) for key in CONFIG_KEYS} | {
            "policies": [policy.resolved(self.axes) for policy in self.policies.values()],
            "scenarios": [scenario.resolved for scenario in self.scenarios.values()],
            "grid": self.axes,
            "extra_metrics": {name: x.reference for name, x in self.extra_metrics.items()},
        }
        return {key: value for key, value in spelt_out.items() if value not in (None, {})}

    @cached_property
    def keys(self) -> list[str]:
        """For each cell, a digest of everything that its numbers depend on."""
        return self.keys_at(self.config.trials)

    def keys_at(self, trials: int) -> list[str]:
        """Return the keys that the cells have when they hold this number of trials."""
        if trials not in self._keys_by_trials:
            config = self.config
            shared = [NUMERICS, config.seed, trials, config.horizon, config.precision]
            texts = (json.dumps([shared, *self._described(c)], sort_keys=True) for c in self.cells)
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

    def _described(self, cell: Cell) -> list[object]:
        """List what the numbers of this cell depend on, beyond what all cells share.

        A built-in cell's key stays as it was first released, so a later key counts only if it
        is used. A digest may not tell two of a user's parts apart, so their names count too.
        """
        entry = self.policies[cell.policy]
        scenario, options = cell.values
        code = [entry.base, entry.code, entry.label if entry.code else None]
        always = {key: getattr(scenario, key) for key in KEYS if not KEYS[key].omits_default}
        used = without_defaults(scenario.keys, self.scenarios[cell.scenario].own_keys)
        if_used: dict[str, object] = {key: x for key, x in used.items() if key not in always}
        if revision := _revision(cell):
            if_used["revision"] = revision
        if entry.borrowed:
            if_used["parts"] = entry.borrowed
        if scenario.features:
            if_used["features"] = [_described_feature(feature) for feature in scenario.features]
        if scenario.priors:
            if_used["priors"] = scenario.priors
        if scenario.drift:
            if_used["drift"] = [[x.code or x.kind, x.numbers] for x in scenario.drift]
        if scenario.drift_code:
            if_used["drift of"] = cell.scenario
        if cell.demand_code:
            if_used["demand"] = [cell.demand_code, cell.scenario]
        numbers = always | without_defaults(options, entry.policy.options)
        return [code, numbers, if_used] if if_used else [code, numbers]

    @cached_property
    def contents(self) -> Contents:
        """What is recorded of each cell, which decides whether stored results are enough."""
        config = self.config
        is_usual = config.ranked_trials == min(config.trials, QUANTILE_TRIALS)
        named = sorted({*(config.metrics or ())} - {*self.extra_metrics})
        built_in = None if config.metrics is None else named
        if built_in is None and self.cells[0].structure.records_loss:
            built_in = sorted([*BUILT_IN_METRICS, LEADER_LOSS])
        return Contents(
            has_trials=config.save_trials,
            metrics=built_in,
            quantile_trials=None if is_usual else config.ranked_trials,
            extra_metrics={name: loaded.digest for name, loaded in self.extra_metrics.items()},
            traces={self.trace_name(key): found.digest for key, found in self.inspections.items()},
        )

    @cached_property
    def own_kernels(self) -> dict[GameStructure, Cell]:
        """The first cell of each kernel that holds any of the user's code."""
        firsts = {cell.structure: cell for cell in reversed(self.cells)}
        return {structure: cell for structure, cell in firsts.items() if self.owners(cell)}

    @cached_property
    def inspections(self) -> dict[GameStructure, Inspection]:
        """What tracing showed of each of `own_kernels`. Working this out refuses faulty code."""
        with jax.enable_x64(self.config.precision == "float64"):
            return {
                structure: inspect_game(one_game(structure, cell.values), self.owners(cell))
                for structure, cell in self.own_kernels.items()
            }

    def calls_python(self, structure: GameStructure) -> bool:
        """Tell whether a kernel gets values from Python while it runs."""
        return structure in self.inspections and self.inspections[structure].has_callbacks

    def owners(self, cell: Cell) -> str:
        """Name the user's code in a cell, as the subject of a sentence, or return "" if none."""
        names = [f"policy {cell.policy!r}"] if self.policies[cell.policy].code else []
        if cell.demand_code:
            names.append(f"the demand of {cell.scenario!r}")
        if cell.values.scenario.drift_code:
            names.append(f"the drift of {cell.scenario!r}")
        subject = " or ".join([*names, *(f"metric {name!r}" for name in self.extra_metrics)])
        return subject[:1].upper() + subject[1:]

    def trace_name(self, structure: GameStructure) -> str:
        """Return a digest of the software and the sources behind a kernel's inspection.

        Two inspections can be compared only if they are stored under the same name.
        """
        cell = self.own_kernels[structure]
        entry = self.policies[cell.policy]
        metrics = [loaded.digest for loaded in self.extra_metrics.values()]
        software = [jax.__version__, package_digest(), processor(), self.config.precision]
        code = [entry.code, cell.demand_code, metrics, cell.policy, entry.base]
        code += [*cell.values.scenario.drift_code, *entry.borrowed.values()]
        market = repr(structure.market[1:])
        compiled = [cell.values.scenario.demand, structure.static, market, structure.metric_names]
        # Code with callbacks is inspected by playing it, which the cell's numbers affect too.
        numbers = self.inspections[structure].has_callbacks and self._described(cell)
        return fingerprint(software, code, compiled, numbers)[:24]


def _revision(cell: Cell) -> int:
    """Return 1 if an earlier release gave this cell a wrong result, which must not be reused."""
    policy, scenario = cell.structure.policy, cell.values.scenario
    had_units = policy.belief.traits.is_unit_free and scenario.price_max != USUAL_PRICE_MAX
    return int(had_units or any(traits.was_corrected(scenario) for traits in policy.traits))


def _described_feature(feature: Feature) -> list[object]:
    """List what results depend on in a feature. A table counts by its contents, not its path."""
    column = feature.column and [feature.column.digest, feature.column.table]
    numbers = [feature.effect, feature.mean, feature.sd, feature.share, feature.period]
    return [feature.kind, *numbers, column]
