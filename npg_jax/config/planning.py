"""From a loaded config to a study, with one cell for each scenario, policy and point of the grid.

This is the second step from a config to cells, after `schema.load`, and the first that runs the
user's code. It also settles which metrics each cell records.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from npg_jax.agents.policies import Policy
from npg_jax.config import advice, competition, offers, policies, scenarios
from npg_jax.config.documents import InvalidKeyError, blame
from npg_jax.config.game_study import GameCell, GameStudy
from npg_jax.config.grid import Grid, swept_demands
from npg_jax.config.noise import NoiseLoader, check_assumption
from npg_jax.config.policies import ResolvedPolicy
from npg_jax.config.scenarios import ScenarioAtPoint
from npg_jax.config.schema import Config, LoadedConfig
from npg_jax.config.study import table_bytes, trials_with_room
from npg_jax.config.variation import DriftLoader
from npg_jax.engine import machine
from npg_jax.engine.game import GameStructure, GameValues
from npg_jax.engine.measuring import BuiltInMetric, Metric
from npg_jax.engine.metrics import BUILT_IN
from npg_jax.engine.trials import rules_of
from npg_jax.errors import suggest
from npg_jax.market.truth import MarketStructure
from npg_jax.plugins import imports, own_parts
from npg_jax.plugins.own_parts import LoadedCode
from npg_jax.store.earlier_releases import FIRST_METRICS
from npg_jax.store.names import (
    BELIEF_COLUMNS,
    DIMENSIONS,
    OF_OPENING,
    PER_CELL,
    QUANTILE_TRIALS,
    TRIAL_MARKETS,
    TRIALS_PLAYED,
)

# A user's metric is stored beside these, so it cannot take one of their names.
_NOT_FOR_METRICS = {
    *FIRST_METRICS,
    *DIMENSIONS,
    *PER_CELL,
    *(f"{prefix}_{name}" for prefix in ("final", "grouped") for name in FIRST_METRICS),
    *(prefix + column for prefix in ("", "leader_") for column in BELIEF_COLUMNS),
    *("demand", "opening", "metric", "sigma_hat"),  # Columns of a trace or of a table.
    *("keys", "contents", "names", "file", "allow_pickle"),  # Names in a checkpoint's file.
}


def plan(loaded: LoadedConfig, checks_markets: bool = True) -> GameStudy:
    """Resolve every entry of a config, and expand the entries into checked cells.

    Args:
        loaded: What `schema.load` returned.
        checks_markets: False if the markets' numbers only stand in for traced values. The markets
            are then not checked, and the user's code is not inspected.

    Raises:
        InputError: For the first bad key, market or piece of the user's code.
    """
    with loaded.document.locating_faults():
        study = _expand(loaded, checks_markets)
    if checks_markets:
        study.warnings.extend(advice.warnings(study))
    imports.note_sources()
    return study


def _expand(loaded: LoadedConfig, checks_markets: bool) -> GameStudy:
    document, config, folder = loaded
    parts = policies.swept_parts(config.grid)
    variants = [policies.variants(x, i, folder, parts) for i, x in enumerate(config.policies)]
    all_policies = [next(iter(of_entry.values())) for of_entry in variants]
    _check_names(config, [policy.label for policy in all_policies])
    loaders = scenarios.DemandLoader(folder), DriftLoader(folder)
    noises = NoiseLoader(folder, document.warnings)
    demands = swept_demands(config.grid)
    all_scenarios = [
        scenarios.resolve(loaded, index, *loaders, noises, demands)
        for index in range(len(config.scenarios))
    ]
    grid = Grid(
        config.grid,
        of_scenarios=[pair for scenario in all_scenarios for pair in scenario.sweepable],
        of_policies=[
            pair for x in variants for y in x.values() for pair in y.policy.options.items()
        ],
        of_parts={role: policies.part_key(role) for role in parts},
    )
    axes = grid.axes
    extra_metrics = _load_extra_metrics(config, folder, axes)
    varies = any(x.varies(grid.keys_for(x.sweepable, of_scenario=True)) for x in all_scenarios)
    points = [grid.points_for(x.sweepable, of_scenario=True) for x in all_scenarios]
    given = [x.keys_at(y) for x, ys in zip(all_scenarios, points, strict=True) for y in ys]
    occasions = {
        "always": True,
        "if markets vary": varies,
        "if stock carries over": any(keys.get("carryover") for keys in given),
        "under a menu": any(offers.with_menus_apart(keys)["menus"] for keys in given),
        "if retailers compete": any(keys.get("retailers", 1) > 1 for keys in given),
    }
    occasions["with a deviation"] = occasions["if retailers compete"] and any(
        entry.policy.choice("deviate_at", entry.options({}, swept))
        for of_entry in variants
        for entry, swept in _at_points(of_entry, grid, parts)
    )
    metrics = _wanted_metrics(config, extra_metrics, occasions)
    _refuse_taken_names(config, {*axes, *extra_metrics}, metrics, varies)

    taken = frozenset(OF_OPENING) & {*axes, *extra_metrics}
    make_cell = partial(_cell, metrics=metrics, warmup=config.warmup, taken_names=taken)
    cells: list[GameCell] = []
    for scenario, its_points in zip(all_scenarios, points, strict=True):
        markets = scenario.at_points(config, its_points, checks_markets)
        for of_entry in variants:
            played = _at_points(of_entry, grid, parts)
            cells += (make_cell(scenario.name, x, *y) for x, y in zip(markets, played, strict=True))
    return GameStudy(
        config=_with_room_for_tables(config, cells),
        scenarios={scenario.name: scenario for scenario in all_scenarios},
        policies={policy.label: policy for policy in all_policies},
        extra_metrics=extra_metrics,
        axes=axes,
        metrics=metrics,
        cells=cells,
        warnings=[
            *document.warnings,
            *advice.about_changes(document.changes, all_scenarios, all_policies, grid),
        ],
    )


def _at_points(
    variants: Mapping[tuple[str, ...], ResolvedPolicy], grid: Grid, roles: Collection[str]
) -> list[tuple[ResolvedPolicy, Mapping[str, object]]]:
    """Return the variant of an entry at each point of the grid, with its swept options."""
    options = {
        choice: grid.points_for(variant.policy.options.items(), of_scenario=False)
        for choice, variant in variants.items()
    }
    choices = (tuple(point[role] for role in roles) for point in grid.points)
    return [(variants[choice], options[choice][index]) for index, choice in enumerate(choices)]


def _cell(
    scenario_name: str,
    market: ScenarioAtPoint,
    entry: ResolvedPolicy,
    swept: Mapping[str, object],
    metrics: Mapping[str, Metric],
    warmup: int,
    taken_names: frozenset[str],
) -> GameCell:
    """Make the cell in which a policy, with the `swept` values of its options, plays a market."""
    scenario = entry.in_scenario(market.scenario)
    options = entry.options(vars(scenario), swept)
    with blame("policies", entry.position):
        entry.check(options)
        check_assumption(entry.policy, options, market.structure.demand)
        competition.check_policy(entry.policy, options, market.structure.demand, scenario)
        offers.check_policy(entry.policy, options, market.structure.demand, scenario)
    recorded = _meaningful_metrics(entry.policy, market.structure, metrics)
    if not recorded:
        problem = f"none is left to record for {entry.label} in {scenario_name}. Add one."
        raise InvalidKeyError(("metrics",), problem)
    structure = GameStructure.of(entry.policy, options, market.structure, recorded, warmup)
    rules, values = rules_of(structure, taken_names), GameValues(scenario, options)
    return GameCell(scenario_name, entry.label, rules, values, market.demand_code, entry)


def _with_room_for_tables(config: Config, cells: Sequence[GameCell]) -> Config:
    """Refuse Q-tables that cannot fit, and take quartiles by default from the trials that do."""
    largest = max({cell.rules: cell for cell in cells}.values(), key=lambda x: x.rules.table_size)
    if not largest.rules.table_size:
        return config
    with blame("policies", largest.entry.position):
        competition.check_tables(table_bytes(largest.rules, config), machine.memory())
    room = trials_with_room(largest.rules, config)
    is_limited = config.quantile_trials is None and room < QUANTILE_TRIALS
    return replace(config, quantile_trials=room) if is_limited else config


def _check_names(config: Config, labels: Sequence[str]) -> None:
    """Refuse a repeated label or scenario name, and a figure of scenarios that do not exist."""
    _distinct("policies", labels, "Give each its own `label`.")
    known = _distinct("scenarios", [entry.name for entry in config.scenarios], "Rename one.")
    for figure, names in config.figures.items():
        if len(names) > 12:
            raise InvalidKeyError(("figures", figure), "has over 12 scenarios. Split it.")
        for name in names:
            if name not in known:
                problem = f"there is no scenario {name!r}. {suggest(name, sorted(known))}"
                raise InvalidKeyError(("figures", figure), f"{problem} Or use --set figures={{}}.")


def _distinct(key: str, names: Sequence[str], remedy: str) -> set[str]:
    """Return the names of the entries under `key` as a set, or refuse the first repeated one."""
    seen: set[str] = set()
    for index, name in enumerate(names):
        if name in seen:
            raise InvalidKeyError((key, index, "name"), f"{name!r} is used twice. {remedy}")
        seen.add(name)
    return seen


def _load_extra_metrics(
    config: Config, folder: Path, swept: Collection[str]
) -> dict[str, LoadedCode[Metric]]:
    extra = {}
    for name, reference in config.extra_metrics.items():
        with blame("extra_metrics", name):
            if name in _NOT_FOR_METRICS or name in swept:
                raise ValueError("the results already use this name. Choose another.")
            if not re.fullmatch(r"\w[^/]*", name):
                raise ValueError("a metric's name starts with a letter or digit, and has no `/`.")
            extra[name] = own_parts.load_metric(reference, folder, name)
    return extra


def _wanted_metrics(
    config: Config, extra: Mapping[str, LoadedCode[Metric]], occasions: Mapping[str, bool]
) -> dict[str, Metric]:
    """Return the built-in metrics that the key `metrics` asks for, and all of the user's own.

    `occasions` tells which values of a metric's `recorded` hold for this config.
    """
    usual = [name for name, metric in BUILT_IN.items() if occasions.get(metric.recorded)]
    names = usual if config.metrics is None else config.metrics
    for index, name in enumerate(names):
        if name not in BUILT_IN and name not in extra:
            problem = f"there is no metric {name!r}. {suggest(name, [*BUILT_IN, *extra])}"
            raise InvalidKeyError(("metrics", index), problem)
    # A deviation would show nothing without its metrics, so no list leaves them out.
    names = [*names, *(name for name in usual if BUILT_IN[name].recorded == "with a deviation")]
    built_in = {name: x for name, x in BUILT_IN.items() if name in names and name not in extra}
    return built_in | {name: loaded.part for name, loaded in extra.items()}


def _refuse_taken_names(
    config: Config, taken: set[str], metrics: Mapping[str, Metric], varies: bool
) -> None:
    """Refuse a user's metric or swept option whose name these results need for a variable."""
    stored = dict.fromkeys([TRIALS_PLAYED] if config.tolerance else [], "tolerance")
    for name in (name for name, metric in BUILT_IN.items() if metrics.get(name) is metric):
        stored |= {f"{prefix}{name}": "metrics" for prefix in ("", "final_", "grouped_")}
    if varies and config.save_trials:
        stored |= dict.fromkeys(TRIAL_MARKETS.values(), "save_trials")
    for name in sorted(taken & stored.keys()):
        problem = f"stores {name}, so give your metric or swept option another name."
        raise InvalidKeyError((stored[name],), problem)


def _meaningful_metrics(
    policy: Policy, market: MarketStructure, metrics: Mapping[str, Metric]
) -> dict[str, Metric]:
    """Leave out the metrics that have no meaning for this policy or this kind of market."""
    return {
        name: metric
        for name, metric in metrics.items()
        if not isinstance(metric, BuiltInMetric) or metric.applies(policy, market)
    }
