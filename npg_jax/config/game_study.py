"""The study that a config describes, with one cell for each scenario, policy and grid point.

`planning.plan` makes it. It tells `Study` what each cell's numbers depend on, and which of the
user's code the cells hold.
"""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np
import xarray as xr

from npg_jax.config import findings
from npg_jax.config.policies import ResolvedPolicy
from npg_jax.config.scenarios import ResolvedScenario
from npg_jax.config.schema import CONFIG_KEYS
from npg_jax.config.study import Cell, OwnCode, Study
from npg_jax.engine.game import GameStructure, GameValues, one_game
from npg_jax.engine.machine import processor
from npg_jax.engine.measuring import Metric
from npg_jax.engine.newsvendor_rules import NewsvendorRules
from npg_jax.engine.rules import Rules
from npg_jax.market.features import Feature
from npg_jax.market.options import without_defaults
from npg_jax.market.scenario import KEYS, USUAL_PRICE_MAX
from npg_jax.plugins.fingerprints import fingerprint, package_digest
from npg_jax.plugins.inspection import inspect_game
from npg_jax.plugins.own_parts import LoadedCode
from npg_jax.store.names import TRIAL_MARKETS, StoredConfig


@dataclass(frozen=True)
class GameCell(Cell):
    """A cell of the Newsvendor Pricing Game."""

    rules: NewsvendorRules
    values: GameValues
    demand_code: str | None
    """A digest of the demand curve's code, or None if the curve is built in."""
    entry: ResolvedPolicy
    """The entry of `policies` that plays, with the parts that the grid gives it here."""

    @property
    def structure(self) -> GameStructure:
        """The policy, the kind of market and the metrics, which decide the compiled code."""
        return self.rules.structure


@dataclass(frozen=True)
class GameStudy(Study):
    """A study with the entries of the config that it came from. `Study` describes each method."""

    cells: Sequence[GameCell]
    scenarios: dict[str, ResolvedScenario]
    policies: dict[str, ResolvedPolicy]
    """Each entry by its label. If the grid sweeps parts, this has the first of them."""
    extra_metrics: dict[str, LoadedCode[Metric]]

    @property
    def resolved(self) -> StoredConfig:
        """The config with its defaults and ranges spelt out. It loads to the same study."""
        spelt_out = {key: getattr(self.config, key) for key in CONFIG_KEYS} | {
            "policies": [policy.resolved(self.axes) for policy in self.policies.values()],
            "scenarios": [scenario.resolved for scenario in self.scenarios.values()],
            "grid": self.axes,
            "extra_metrics": {name: x.reference for name, x in self.extra_metrics.items()},
        }
        used = without_defaults(spelt_out, CONFIG_KEYS)
        return {key: value for key, value in used.items() if value not in (None, {})}

    def identity(self, cell: GameCell) -> list[object]:
        """List what the numbers of this cell depend on, beyond what all cells share.

        A built-in cell's key stays as it was first released, so a later key counts only if it
        is used. A digest may not tell two of a user's parts apart, so their names count too.
        """
        entry, (scenario, options) = cell.entry, cell.values
        code = [entry.base, entry.code, entry.label if entry.code else None]
        always = {key: getattr(scenario, key) for key in KEYS if not KEYS[key].omits_default}
        used = without_defaults(scenario.keys, self.scenarios[cell.scenario].own_keys)
        if_used: dict[str, object] = {key: x for key, x in used.items() if key not in always}
        if revision := _revision(cell):
            if_used["revision"] = revision
        if self.config.warmup:
            if_used["warmup"] = self.config.warmup
        if entry.borrowed:
            if_used["parts"] = entry.borrowed
        if scenario.other_noise:
            if_used["noise"] = scenario.other_noise.description
        if scenario.menus:
            if_used["menus"] = scenario.menus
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

    @property
    def metric_digests(self) -> dict[str, str]:
        """The digest of each of `extra_metrics`."""
        return {name: loaded.digest for name, loaded in self.extra_metrics.items()}

    @cached_property
    def inspections(self) -> dict[Rules, OwnCode]:
        """What tracing showed of the user's code. Working this out refuses faulty code."""
        firsts = {cell.rules: cell for cell in reversed(self.cells)}
        with jax.enable_x64(self.config.precision == "float64"):
            return {rules: self._inspect(x) for rules, x in firsts.items() if self.owners(x)}

    def _inspect(self, cell: GameCell) -> OwnCode:
        structure, entry = cell.structure, cell.entry
        found = inspect_game(one_game(structure, cell.values), self.owners(cell))
        software = [jax.__version__, package_digest(), processor(), self.config.precision]
        code = [entry.code, cell.demand_code, [*self.metric_digests.values()], cell.policy]
        code += [entry.base, *cell.values.scenario.drift_code, *entry.borrowed.values()]
        market = repr(structure.market[1:])
        compiled = [cell.values.scenario.demand, structure.static, market, structure.metric_names]
        # Code with callbacks is inspected by playing it, which the cell's numbers affect too.
        numbers = found.has_callbacks and self.identity(cell)
        name = fingerprint(software, code, compiled, structure.warmup, numbers)[:24]
        has_agent = bool(structure.policy.agent_seats)
        return OwnCode(name, found.digest, found.has_callbacks, has_agent, found.warnings)

    def owners(self, cell: GameCell) -> str:
        """Name the user's code in a cell, as the subject of a sentence, or return "" if none."""
        names = [f"policy {cell.policy!r}"] if cell.entry.code else []
        if cell.demand_code:
            names.append(f"the demand of {cell.scenario!r}")
        if cell.values.scenario.drift_code:
            names.append(f"the drift of {cell.scenario!r}")
        subject = " or ".join([*names, *(f"metric {name!r}" for name in self.extra_metrics)])
        return subject[:1].upper() + subject[1:]

    @property
    def attributes(self) -> dict[str, str]:
        """The equilibria that only the user's code can give, and the labels of some policies.

        Those are any oracles, and any whose retailer is not the one in the benchmark.
        """
        references = [label for label, x in self.policies.items() if x.policy.is_reference]
        found = {"own_equilibria": findings.own_equilibria(self), "reference_policies": references}
        if others := [*dict.fromkeys(x.policy for x in self.cells if _is_unanticipated(x))]:
            found["other_retailers"] = others
        return {name: json.dumps(value, ensure_ascii=False) for name, value in found.items()}

    @property
    def trial_variables(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        """The market that each trial drew, if trials are saved and some scenario has a prior."""
        if not (self.config.save_trials and any(x.values.scenario.priors for x in self.cells)):
            return {}
        return {name: partial(findings.drawn, self, key) for key, name in TRIAL_MARKETS.items()}

    def findings(self, results: xr.Dataset) -> Iterable[str]:
        """Warn of lost trials, of prices above the choke price, and of a long opening."""
        return findings.warnings(self, results)

    def leaves_nothing_to_chance(self, cell: GameCell) -> bool:
        """Tell whether a built-in supplier posts the same prices in every trial, or the best."""
        (scenario, options), policy = cell.values, cell.structure.policy
        is_told = policy.belief.traits.is_told_truth and policy.choice("opening", options) == "none"
        has_chance = scenario.sigma or scenario.features or scenario.varies
        return not cell.entry.code and (is_told or not has_chance)

    def advice_on_failure(self, cell: GameCell) -> str | None:
        """Name the user's code that is most likely to have given a NaN."""
        return findings.advice_on_failure(cell, self.config.precision)


def _is_unanticipated(cell: GameCell) -> bool:
    """Tell whether the supplier's regret is measured against another retailer than the cell's."""
    is_other = cell.structure.policy.has_other_retailer(cell.values.options)
    # Several retailers cannot be anticipated, so the note that this leads to would not help.
    return is_other and not cell.structure.anticipates_other and cell.values.scenario.retailers == 1


def _revision(cell: GameCell) -> int:
    """Return 1 if an earlier release gave this cell a wrong result, which must not be reused."""
    policy, scenario = cell.structure.policy, cell.values.scenario
    had_units = policy.belief.traits.is_unit_free and scenario.price_max != USUAL_PRICE_MAX
    return int(had_units or any(traits.was_corrected(scenario) for traits in policy.traits))


def _described_feature(feature: Feature) -> list[object]:
    """List what results depend on in a feature. A table counts by its contents, not its path."""
    column = feature.column and [feature.column.digest, feature.column.table]
    numbers = [feature.effect, feature.mean, feature.sd, feature.share, feature.period]
    return [feature.kind, *numbers, column]
