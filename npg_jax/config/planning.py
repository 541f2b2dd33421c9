"""From a loaded config to a study. This is where users' code is first run."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from npg_jax.config import advice, grid, imports, metrics, policies, scenarios
from npg_jax.config.document import Document
from npg_jax.config.loading import Loaded
from npg_jax.config.policies import Contender
from npg_jax.config.scenarios import Place, Venue
from npg_jax.config.schema import Config
from npg_jax.config.study import Cell, Study
from npg_jax.engine.game import Rules, Setting
from npg_jax.errors import listing, suggest
from npg_jax.market.options import Option
from npg_jax.store.names import ROLES


def plan(loaded: Loaded, checks_markets: bool = True) -> Study:
    """Resolve every entry, and check every cell."""
    document, config, folder = loaded
    contenders = [
        policies.resolve(document, ("policies", index), entry, folder)
        for index, entry in enumerate(config.policies)
    ]
    _check_names(document, config, contenders)
    kinds, demands = scenarios.Kinds(folder), grid.demands(document, config.grid)
    venues = [
        scenarios.resolve(document, config, index, kinds, demands)
        for index in range(len(config.scenarios))
    ]
    sweepable = _sweepable(venues, contenders)
    axes = grid.axes(document, config.grid, sweepable)
    extra = metrics.load_extra(document, config, folder, axes)
    wanted = metrics.wanted(document, config, extra)
    points = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]

    def meant_for(options: Iterable[tuple[str, Option]]) -> list[dict[str, Any]]:
        names = {name for name, option in options if name in axes and option in sweepable[name]}
        return [{name: point[name] for name in names} for point in points]

    def cell(venue: Venue, contender: Contender, place: Place, point: dict[str, Any]) -> Cell:
        policy, options = contender.policy, contender.options(vars(place.scenario), point)
        rules = Rules.of(policy, options, place.form, metrics.of_cell(policy, place.form, wanted))
        if not rules.metrics:
            problem = f"none is left to record for {contender.label} in {venue.name}. Add one."
            raise document.error(("metrics",), problem)
        return Cell(
            venue.name, contender.label, rules, Setting(place.scenario, options), place.code
        )

    cells: list[Cell] = []
    for venue in venues:
        places = venue.places(document, config, meant_for(venue.sweepable), checks_markets)
        for contender in contenders:
            swept = meant_for(contender.policy.options.items())
            cells += [cell(venue, contender, *pair) for pair in zip(places, swept, strict=True)]
    study = Study(
        config=config,
        venues={venue.name: venue for venue in venues},
        contenders={contender.label: contender for contender in contenders},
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
    for contender in study.contenders.values():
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
        for contender in study.contenders.values()
        for role in ROLES
        if name in getattr(contender.policy, role).declared_options
    }
    return owners | {v.name: "demand" for v in study.venues.values() if name in dict(v.curve_keys)}


def _sweepable(venues: Sequence[Venue], contenders: Sequence[Contender]) -> dict[str, list[Option]]:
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
