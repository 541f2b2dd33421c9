"""A checked config, expanded into cells: one per scenario, policy and point of the grid."""

import hashlib
import itertools
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from npg_jax.agents.beliefs import OPTIMISTIC
from npg_jax.config import entries, grid, plugins
from npg_jax.config.document import Document
from npg_jax.config.entries import Contender
from npg_jax.config.loading import Loaded
from npg_jax.config.schema import SCENARIO_OPTIONS, Config
from npg_jax.engine.game import Rules
from npg_jax.errors import suggest
from npg_jax.market.models import MODELS

NUMERICS = 1
"""Part of every cell's key. Raise it with any change that alters results beyond rounding."""


@dataclass(frozen=True)
class Cell:
    scenario: str
    policy: str
    rules: Rules
    settings: dict[str, Any]


@dataclass(frozen=True)
class Study:
    config: Config
    contenders: dict[str, Contender]
    axes: dict[str, list[Any]]
    cells: list[Cell]
    """In the order of `coordinates`, last dimension fastest."""
    warnings: list[str]

    @property
    def coordinates(self) -> dict[str, list[Any]]:
        scenarios = [scenario.name for scenario in self.config.scenarios]
        return {"scenario": scenarios, "policy": list(self.contenders), **self.axes}

    @property
    def resolved(self) -> dict[str, Any]:
        """The config with its defaults and ranges spelt out. It loads to the same study."""
        spelt_out = {"policies": [c.resolved for c in self.contenders.values()], "grid": self.axes}
        plain = self.config.model_dump(exclude_none=True, exclude=set(spelt_out))
        both = plain | spelt_out
        return {key: both[key] for key in Config.model_fields if both.get(key, {}) != {}}

    @cached_property
    def keys(self) -> list[str]:
        """For each cell, a digest of everything that its numbers depend on."""
        config, fingerprints, keys = self.config, {}, []
        shared = [NUMERICS, config.seed, config.trials, config.horizon, config.precision]
        for cell in self.cells:
            contender = self.contenders[cell.policy]
            if contender.code is not None and cell.rules not in fingerprints:
                fingerprints[cell.rules] = plugins.fingerprint(cell.rules, cell.settings)
            code = [contender.base, contender.code, fingerprints.get(cell.rules)]
            described = json.dumps([shared, code, cell.settings], sort_keys=True)
            keys.append(hashlib.sha256(described.encode()).hexdigest()[:24])
        return keys


def plan(loaded: Loaded) -> Study:
    """Resolve the policies, which runs any user's code, and check every cell."""
    document, config, folder = loaded
    contenders = [
        entries.resolve(document, ("policies", index), entry, folder)
        for index, entry in enumerate(config.policies)
    ]
    _check_names(document, config, contenders)

    known = {name: [option] for name, option in SCENARIO_OPTIONS.items()}
    for contender in contenders:
        for name, option in contender.policy.options.items():
            known.setdefault(name, []).append(option)
    axes = grid.axes(document, config.grid, known)
    points = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    cells = []
    for index, scenario in enumerate(config.scenarios):
        markets = [_market(document, config, index, point) for point in points]
        for contender, at in itertools.product(contenders, range(len(points))):
            cells.append(_cell(scenario.name, contender, markets[at], points[at]))
    by_label = {contender.label: contender for contender in contenders}
    return Study(config, by_label, axes, cells, [*document.warnings, *_warnings(config, cells)])


def _warnings(config: Config, cells: list[Cell]) -> Iterator[str]:
    if bold := list(dict.fromkeys(cell.scenario for cell in cells if _is_too_optimistic(cell))):
        names = ", ".join(bold[:5]) + (" and others" if len(bold) > 5 else "")
        yield (
            f"kappa is over 1.5 times theta1 in {names}. The retailer will price above the "
            "choke price for hundreds of rounds. A kappa below theta1/2 avoids that."
        )
    if config.trials == 1:
        yield "One trial gives no standard error. It is stored as 0."


def _is_too_optimistic(cell: Cell) -> bool:
    settings = cell.settings
    kappa = settings.get("follower_kappa", settings["kappa"])
    is_exposed = cell.rules.policy.belief is OPTIMISTIC and settings["demand"] == "linear"
    return is_exposed and kappa > 1.5 * settings["theta1"]


def _check_names(document: Document, config: Config, contenders: list[Contender]) -> None:
    def distinct(key: str, names: Iterable[str], mend: str) -> set[str]:
        seen: set[str] = set()
        for index, name in enumerate(names):
            if name in seen:
                raise document.error((key, index, "name"), f"{name!r} is used twice. {mend}")
            seen.add(name)
        return seen

    distinct("policies", (c.label for c in contenders), "Give each its own `label`.")
    scenarios = distinct("scenarios", (s.name for s in config.scenarios), "Rename one.")
    for figure, names in config.figures.items():
        if len(names) > 12:
            raise document.error(("figures", figure), "has over 12 scenarios. Split it.")
        for name in names:
            if name not in scenarios:
                problem = f"there is no scenario {name!r}. {suggest(name, sorted(scenarios))}"
                raise document.error(("figures", figure), f"{problem} Or use --set figures={{}}.")


def _market(
    document: Document, config: Config, index: int, point: dict[str, Any]
) -> dict[str, Any]:
    """The parameters of a scenario at a point of the grid."""
    market: dict[str, Any] = {}
    for name in SCENARIO_OPTIONS:
        given = point.get(name, getattr(config.scenarios[index], name))
        market[name] = getattr(config, name, None) if given is None else given
        if market[name] is None:
            raise document.error(("scenarios", index, name), "is missing. Add it.")
    demand, price_max = MODELS[market["demand"]], market["price_max"]
    fault = demand.fault(market["theta0"], market["sigma"])
    choke_price = demand.curve(market["theta0"], market["theta1"], 0.0).choke_price
    low, high = price_max / 100, price_max * demand.choke_share
    if not fault and not low * (1 - 1e-12) <= choke_price <= high * (1 + 1e-12):
        formula = "theta0/theta1" if demand.name == "linear" else "1/theta1"
        fault = (
            "theta1",
            f"the choke price {formula} is {choke_price:.4g}, and with price_max {price_max:g} it "
            f"must be from {low:g} to {high:g}. Set price_max near {5 * choke_price:.2g}.",
        )
    if fault:
        name, problem = fault
        raise document.error(
            ("grid", name) if name in point else ("scenarios", index, name), problem
        )
    return market


def _cell(
    scenario: str, contender: Contender, market: dict[str, Any], point: dict[str, Any]
) -> Cell:
    options = contender.policy.options
    settings = market | contender.options | {key: point[key] for key in point if key in options}
    for name, option in options.items():
        if option.inherits:
            settings.setdefault(name, settings[option.inherits])
    static = tuple((name, settings[name]) for name, option in options.items() if option.static)
    rules = Rules(contender.policy, MODELS[market["demand"]], static)
    return Cell(scenario, contender.label, rules, settings)
