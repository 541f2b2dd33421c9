"""A checked config, expanded into cells: one per scenario, policy and point of the grid."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax

from npg_jax.agents.oful import JOINT_OPTIMIST
from npg_jax.agents.piyavskii import PIYAVSKII
from npg_jax.config.fingerprints import fingerprint, package_digest
from npg_jax.config.inspection import Inspection, inspect_game
from npg_jax.config.own_parts import Plugin
from npg_jax.config.policies import ResolvedPolicy
from npg_jax.config.scenarios import ResolvedScenario, described_features
from npg_jax.config.schema import Config
from npg_jax.engine.game import GameStructure, GameValues, one_game
from npg_jax.engine.machine import processor
from npg_jax.engine.metrics import Metric
from npg_jax.market.options import without_defaults
from npg_jax.market.scenario import KEYS, USUAL_PRICE_MAX
from npg_jax.store.names import QUANTILE_TRIALS
from npg_jax.store.results import Contents

NUMERICS = 1
"""Part of every cell's key. Raise it with any change that alters results beyond rounding."""


@dataclass(frozen=True)
class Cell:
    scenario: str
    policy: str
    structure: GameStructure
    values: GameValues
    demand_code: str | None
    """A digest of the market's curve, if that is the user's."""


def _revision(cell: Cell) -> int:
    """Above 0 where an earlier release had a wrong result, which must not be reused."""
    policy, scenario = cell.structure.policy, cell.values.scenario
    had_units = policy.is_unit_free and scenario.price_max != USUAL_PRICE_MAX
    was_unbounded = policy.follower is JOINT_OPTIMIST and scenario.demand == "exponential"
    return int(had_units or was_unbounded or policy.leader is PIYAVSKII)


@dataclass(frozen=True)
class Study:
    config: Config
    scenarios: dict[str, ResolvedScenario]
    policies: dict[str, ResolvedPolicy]
    extra_metrics: dict[str, Plugin[Metric]]
    axes: dict[str, list[Any]]
    cells: list[Cell]
    """In the order of `coordinates`, last dimension fastest."""
    warnings: list[str]

    @property
    def coordinates(self) -> dict[str, list[Any]]:
        return {"scenario": list(self.scenarios), "policy": list(self.policies), **self.axes}

    @property
    def resolved(self) -> dict[str, Any]:
        """The config with its defaults and ranges spelt out. It loads to the same study."""
        spelt_out = {
            "policies": [contender.resolved(self.axes) for contender in self.policies.values()],
            "scenarios": [venue.resolved for venue in self.scenarios.values()],
            "grid": self.axes,
            "extra_metrics": {name: p.reference for name, p in self.extra_metrics.items()},
        }
        both = self.config.model_dump(exclude_none=True, exclude=set(spelt_out)) | spelt_out
        return {key: both[key] for key in Config.model_fields if both.get(key, {}) != {}}

    @cached_property
    def keys(self) -> list[str]:
        """For each cell, a digest of everything that its numbers depend on.

        A built-in cell's key stays as it was released, so later keys count only if they are used.
        """
        config = self.config
        shared = [NUMERICS, config.seed, config.trials, config.horizon, config.precision]
        described = (json.dumps([shared, *self._described(c)], sort_keys=True) for c in self.cells)
        return [hashlib.sha256(text.encode()).hexdigest()[:24] for text in described]

    def _described(self, cell: Cell) -> list[Any]:
        """A digest may not tell two of a user's parts apart, so their names count too."""
        contender, (scenario, options) = self.policies[cell.policy], cell.values
        code = [contender.base, contender.code, contender.code and contender.label]
        released = {key: getattr(scenario, key) for key in KEYS if not KEYS[key].optional}
        later = {
            key: x
            for key, x in without_defaults(scenario.keys, KEYS).items()
            if key not in released
        }
        if revision := _revision(cell):
            later["revision"] = revision
        if scenario.features:
            later["features"] = described_features(scenario.features)
        if cell.demand_code:
            later["demand"] = [cell.demand_code, cell.scenario]
        options = without_defaults(options, contender.policy.options)
        return [code, released | options, *([later] if later else [])]

    @cached_property
    def contents(self) -> Contents:
        """What is recorded of each cell."""
        config = self.config
        is_usual = config.ranked_trials == min(config.trials, QUANTILE_TRIALS)
        return Contents(
            has_trials=config.save_trials,
            metrics=None
            if config.metrics is None
            else sorted({*config.metrics} - {*self.extra_metrics}),
            quantile_trials=None if is_usual else config.ranked_trials,
            extra_metrics={name: plugin.digest for name, plugin in self.extra_metrics.items()},
            traces={
                self.trace_name(structure): x.digest for structure, x in self.inspections.items()
            },
        )

    @cached_property
    def own_kernels(self) -> dict[GameStructure, Cell]:
        """The first cell of each kernel that holds any of the user's code."""
        firsts = {cell.structure: cell for cell in reversed(self.cells)}
        return {
            structure: cell
            for structure, cell in firsts.items()
            if self.policies[cell.policy].code or cell.demand_code or self.extra_metrics
        }

    @cached_property
    def inspections(self) -> dict[GameStructure, Inspection]:
        """What tracing showed of each of those kernels. Working it out refuses faulty code."""
        with jax.enable_x64(self.config.precision == "float64"):
            return {
                structure: inspect_game(one_game(structure, cell.values), self.owners(cell))
                for structure, cell in self.own_kernels.items()
            }

    def owners(self, cell: Cell) -> str:
        """The user's code in a cell, as the subject of a sentence."""
        names = [f"policy {cell.policy!r}"] * bool(self.policies[cell.policy].code)
        names += [f"the demand of {cell.scenario!r}"] * bool(cell.demand_code)
        subject = " or ".join([*names, *(f"metric {name!r}" for name in self.extra_metrics)])
        return subject[:1].upper() + subject[1:]

    def trace_name(self, structure: GameStructure) -> str:
        """A digest of all else that a kernel's inspection depends on.

        Two inspections can be compared only if they are stored under the same name.
        """
        cell, metrics = self.own_kernels[structure], [x.digest for x in self.extra_metrics.values()]
        contender, has_callbacks = (
            self.policies[cell.policy],
            self.inspections[structure].has_callbacks,
        )
        software = [jax.__version__, package_digest(), processor(), self.config.precision]
        code = [contender.code, cell.demand_code, metrics, cell.policy, contender.base]
        form = [
            cell.values.scenario.demand,
            structure.static,
            repr(structure.market[1:]),
            structure.metric_names,
        ]
        return fingerprint(software, code, form, has_callbacks and self._described(cell))[:24]
