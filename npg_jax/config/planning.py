"""From a loaded config to a study. This is where users' code is first run.

What a study records of each cell: the keys `metrics` and `extra_metrics`.
"""

import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from npg_jax.agents.policies import Policy
from npg_jax.config import advice, imports, own_parts, policies, scenarios, schema
from npg_jax.config.documents import Document
from npg_jax.config.own_parts import Plugin
from npg_jax.config.policies import ResolvedPolicy
from npg_jax.config.scenarios import Place, ResolvedScenario
from npg_jax.config.schema import Config, Loaded
from npg_jax.config.study import Cell, Study
from npg_jax.engine.game import GameStructure, GameValues
from npg_jax.engine.metrics import BUILT_IN, Metric
from npg_jax.errors import listing, suggest
from npg_jax.market.curves import Demand
from npg_jax.market.options import Option
from npg_jax.market.truth import MarketStructure
from npg_jax.store.names import BELIEF_COLUMNS, DIMENSIONS, INTERVAL, OF_TRUE_THETA, PER_CELL, ROLES


def plan(loaded: Loaded, checks_markets: bool = True) -> Study:
    """Resolve every entry, and check every cell."""
    document, config, folder = loaded
    contenders = [
        policies.resolve(document, ("policies", index), entry, folder)
        for index, entry in enumerate(config.policies)
    ]
    _check_names(document, config, contenders)
    kinds, demands = scenarios.Kinds(folder), schema.grid_demands(document, config.grid)
    venues = [
        scenarios.resolve(document, config, index, kinds, demands)
        for index in range(len(config.scenarios))
    ]
    sweepable = _sweepable(venues, contenders)
    axes = schema.grid_axes(document, config.grid, sweepable)
    extra = load_extra_metrics(document, config, folder, axes)
    wanted = wanted_metrics(document, config, extra)
    points = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]

    def meant_for(options: Iterable[tuple[str, Option]]) -> list[dict[str, Any]]:
        names = {name for name, option in options if name in axes and option in sweepable[name]}
        return [{name: point[name] for name in names} for point in points]

    def cell(
        venue: ResolvedScenario, contender: ResolvedPolicy, place: Place, point: dict[str, Any]
    ) -> Cell:
        policy, options = contender.policy, contender.options(vars(place.scenario), point)
        structure = GameStructure.of(
            policy, options, place.form, metrics_of_cell(policy, place.form, wanted)
        )
        if not structure.metrics:
            problem = f"none is left to record for {contender.label} in {venue.name}. Add one."
            raise document.error(("metrics",), problem)
        return Cell(
            venue.name, contender.label, structure, GameValues(place.scenario, options), place.code
        )

    cells: list[Cell] = []
    for venue in venues:
        places = venue.places(document, config, meant_for(venue.sweepable), checks_markets)
        for contender in contenders:
            swept = meant_for(contender.policy.options.items())
            cells += [cell(venue, contender, *pair) for pair in zip(places, swept, strict=True)]
    study = Study(
        config=config,
        scenarios={venue.name: venue for venue in venues},
        policies={contender.label: contender for contender in contenders},
        extra_metrics=extra,
        axes=axes,
        cells=cells,
        warnings=[*document.warnings, *(advice.warnings(config, cells) if checks_markets else ())],
    )
    if checks_markets:
        found = (warning for x in study.inspections.values() for warning in x.warnings)
        study.warnings.extend([*dict.fromkeys(found), *_shared_options(study)])
    imports.note_sources()
    return study


def _shared_options(study: Study) -> Iterator[str]:
    """Warn where one value goes to a user's option, and also to another of the same name."""
    for contender in study.policies.values():
        declared = contender.policy.options_by_owner
        own = [role for role in ROLES if getattr(contender.policy, role).is_own]
        for name in [*contender.given, *study.axes]:
            if len(roles := [role for role in own if name in declared[role]]) > 1:
                yield (
                    f"The {' and the '.join(roles)} of {contender.label} each have an option "
                    f"{name!r}, and its value goes to both. Rename one to set them apart."
                )
    for name in study.axes:
        owners = _owners(study, name)
        if len(set(owners.values())) > 1:
            yield (
                f"grid.{name} sweeps an option of that name in each of {listing(owners)}, though "
                "they may mean different things. Rename yours to sweep them apart."
            )


def _owners(study: Study, name: str) -> dict[str, str]:
    """For each policy and scenario that declares this option, the kind of part that does."""
    owners = {
        contender.label: "own part" if getattr(contender.policy, role).is_own else "built-in part"
        for contender in study.policies.values()
        for role in ROLES
        if name in getattr(contender.policy, role).declared_options
    }
    return owners | {
        v.name: "demand" for v in study.scenarios.values() if name in dict(v.curve_keys)
    }


def _sweepable(
    venues: Sequence[ResolvedScenario], contenders: Sequence[ResolvedPolicy]
) -> dict[str, list[Option]]:
    """The options that each name in a grid stands for. Optional ones give way to a user's."""
    by_name: dict[str, list[Option]] = {}
    for name, option in itertools.chain(
        *(venue.sweepable for venue in venues),
        *(contender.policy.options.items() for contender in contenders),
    ):
        by_name.setdefault(name, []).append(option)
    return {
        name: list(dict.fromkeys([option for option in options if not option.optional] or options))
        for name, options in by_name.items()
    }


def _check_names(document: Document, config: Config, contenders: list[ResolvedPolicy]) -> None:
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


_TAKEN = {
    *BUILT_IN,
    *DIMENSIONS,
    *(prefix + column for prefix in ("", "leader_") for column in BELIEF_COLUMNS),
    *(f"{prefix}_{name}" for prefix in ("final", "grouped") for name in BUILT_IN),
    *PER_CELL,
    *("demand", "opening", "metric", "sigma_hat"),
    *("keys", "contents", "names", "file", "allow_pickle"),  # Of a checkpoint.
}


def load_extra_metrics(
    document: Document, config: Config, folder: Path, swept: Collection[str]
) -> dict[str, Plugin[Metric]]:
    extra = {}
    for name, reference in config.extra_metrics.items():
        with document.blame("extra_metrics", name):
            if name in _TAKEN or name in swept:
                raise ValueError("the results already use this name. Choose another.")
            if not re.fullmatch(r"\w[^/]*", name):
                raise ValueError("a metric's name starts with a letter or digit, and has no `/`.")
            extra[name] = own_parts.load_metric(reference, folder, name)
    return extra


def wanted_metrics(
    document: Document, config: Config, extra: Mapping[str, Plugin[Metric]]
) -> dict[str, Metric]:
    """Those that the key `metrics` names, or all. The user's own are always among them."""
    for index, name in enumerate(config.metrics or ()):
        if name not in BUILT_IN and name not in extra:
            problem = f"there is no metric {name!r}. {suggest(name, [*BUILT_IN, *extra])}"
            raise document.error(("metrics", index), problem)
    names = BUILT_IN if config.metrics is None else config.metrics
    built_in = {name: metric for name, metric in BUILT_IN.items() if name in names}
    return built_in | {name: plugin.part for name, plugin in extra.items()}


def metrics_of_cell(
    policy: Policy, form: MarketStructure, metrics: Mapping[str, Metric]
) -> dict[str, Metric]:
    """Those that have a meaning for this policy and kind of market."""
    lacking = [
        *(() if policy.unequal else INTERVAL),
        *(OF_TRUE_THETA if isinstance(form.demand, Demand) else ()),
    ]
    return {name: metric for name, metric in metrics.items() if name not in lacking}
