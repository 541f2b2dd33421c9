"""The `scenarios` key: from each entry to the market at every point of the grid.

A scenario's key `features`.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from npg_jax.config import own_parts, values
from npg_jax.config.documents import Document, KeyPath
from npg_jax.config.markets import Fault, check_market, curve_keys
from npg_jax.config.schema import Config
from npg_jax.errors import quote, suggest
from npg_jax.market.curves import DEMANDS, Demand
from npg_jax.market.demand import Family
from npg_jax.market.features import MOST_FEATURES, MOST_ROWS, Column, Feature
from npg_jax.market.options import Option, without_defaults
from npg_jax.market.scenario import KEYS, Scenario
from npg_jax.market.truth import MarketStructure
from npg_jax.tables import columns, numbers

EFFECT = Option(low=-1e12, high=1e12)
_TEXT = Option()
_KINDS = {
    "normal": {"mean": Option(0.0, low=-1e12, high=1e12), "sd": Option(1.0, low=0, high=1e12)},
    "bernoulli": {"share": Option(low=0, high=1)},
    "sine": {"period": Option(low=1, high=1e9)},
    "table": {"file": _TEXT, "column": _TEXT},
}


def grid_key(name: str) -> str:
    return f"features.{name}.effect"


def checked_features(document: Document, path: KeyPath, given: Any) -> list[dict[str, Any]]:
    """The entries, with their defaults spelt out."""
    if not isinstance(given, list) or not all(isinstance(entry, dict) for entry in given):
        example = "[{name: heat, kind: normal, effect: 2}]"
        raise document.error(path, f"must be a list of mappings, as in {example}.")
    if len(given) > MOST_FEATURES:
        problem = (
            f"has {len(given)} entries, past the limit of {MOST_FEATURES}. Merge or drop some."
        )
        raise document.error(path, problem)
    entries = [_entry(document, (*path, index), entry) for index, entry in enumerate(given)]
    for index, entry in enumerate(entries):
        if entry["name"] in [earlier["name"] for earlier in entries[:index]]:
            raise document.error((*path, index, "name"), "is used twice. Rename one.")
    return entries


def _entry(document: Document, path: KeyPath, given: Mapping[str, Any]) -> dict[str, Any]:
    def value(key: str, option: Option) -> Any:
        with document.blame(*path, key):
            found = given.get(key, option.default)
            if key not in given and found is None:
                raise ValueError("is missing. Add it.")
            if key == "file" and found:
                return str(found)
            return values.name(found) if option is _TEXT else values.check(option, found)

    kinds = Option(choices=tuple(_KINDS))
    known = {"name": _TEXT, "kind": kinds, "effect": EFFECT}
    known |= _KINDS[value("kind", kinds)]
    for key in given.keys() - known.keys():
        raise document.error((*path, key), f"is no key of this kind. {suggest(str(key), known)}")
    entry = {key: value(key, option) for key, option in known.items()}
    if "/" in entry["name"]:
        raise document.error((*path, "name"), "cannot hold a `/`. Rename it.")
    return entry


def load_features(
    document: Document, path: KeyPath, entries: list[dict[str, Any]], folder: Path
) -> tuple[Feature, ...]:
    by_file: dict[Path, list[int]] = {}
    for index, entry in enumerate(entries):
        if "file" in entry:
            by_file.setdefault((folder / entry["file"]).resolve(), []).append(index)
    plain = ({key: x for key, x in e.items() if key not in _KINDS["table"]} for e in entries)
    features = [Feature(**keys) for keys in plain]
    for first, *others in by_file.values():
        file = folder / entries[first]["file"]
        names = [entries[i]["column"] for i in (first, *others)]
        with document.blame(*path, first, "file"):
            read = _read(document, file, names)
        for index, name in zip((first, *others), names, strict=True):
            digest = hashlib.sha256(read[name].tobytes()).hexdigest()
            features[index] = replace(features[index], column=Column(digest, first, read[name]))
    return tuple(features)


def _read(document: Document, file: Path, names: list[str]) -> dict[str, np.ndarray]:
    """The rows that have a value in every column."""
    names = list(dict.fromkeys(names))
    table = columns.read(file, names)
    numbers.drop_units(table, names)
    read = numbers.parse(table, names)
    is_whole = ~np.isnan(read).any(axis=0)
    if not 0 < is_whole.sum() <= MOST_ROWS or abs(read[:, is_whole]).max() > 1e12:
        raise ValueError(
            f"{file} needs from 1 to {MOST_ROWS:,} rows with a number under 1e+12 in "
            f"{', '.join(map(quote, names))}, and has {is_whole.sum():,} rows."
        )
    document.warnings += [doubt.partition(" If that")[0] for doubt in table.warnings]
    left_out = sum(len(rows) for reason, rows in table.skipped.items() if reason != "blank")
    if left_out := left_out + int((~is_whole).sum()):
        warning = (
            f"{left_out:,} of the rows of {file} lack a feature or hold no data, and are left out."
        )
        document.warnings += [warning] * (warning not in document.warnings)
    return dict(zip(names, np.ascontiguousarray(read[:, is_whole]), strict=True))


def described_features(features: tuple[Feature, ...]) -> list[list[Any]]:
    """All that results depend on. A table counts by its contents, not by its place."""
    return [
        [
            f.kind,
            f.effect,
            f.mean,
            f.sd,
            f.share,
            f.period,
            f.column and [f.column.digest, f.column.table],
        ]
        for f in features
    ]


_SHARED = KEYS.keys() & Config.model_fields.keys()  # The top of a config has their defaults.


class Kind(NamedTuple):
    """A value of the key `demand`."""

    demand: Family | Demand
    digest: str | None
    """Of the user's code, if it is the user's."""
    reference: str


class Place(NamedTuple):
    """A scenario at one point of the grid."""

    scenario: Scenario
    form: MarketStructure
    code: str | None


class Kinds:
    """Each `demand` is loaded once, so that the scenarios which share it share a kernel."""

    def __init__(self, folder: Path):
        self.folder, self._loaded = folder, {n: Kind(d, None, n) for n, d in DEMANDS.items()}

    def load(self, given: Any) -> Kind:
        key = given if isinstance(given, str) else f"object {id(given)}"
        if key not in self._loaded:
            self._loaded[key] = Kind(*own_parts.load_demand(given, self.folder))
        return self._loaded[key]


@dataclass(frozen=True)
class ResolvedScenario:
    """A scenario as a config enters it."""

    name: str
    index: int
    kinds: dict[str, Kind]
    """Its one demand, or those of the grid, by reference."""
    given: dict[str, Any]
    """The keys that the entry sets."""
    features: tuple[Feature, ...]

    @property
    def sweepable(self) -> list[tuple[str, Option]]:
        effects = [(grid_key(feature.name), EFFECT) for feature in self.features]
        return [*KEYS.items(), *self.curve_keys, *effects]

    @property
    def curve_keys(self) -> list[tuple[str, Option]]:
        return [pair for kind in self.kinds.values() for pair in curve_keys(kind.demand).items()]

    @property
    def resolved(self) -> dict[str, Any]:
        defaults = {key: o.default for key, o in self.curve_keys if o.default is not None}
        unset = {key: default for key, default in defaults.items() if key not in self.given}
        return {"name": self.name, **without_defaults(self.given, KEYS), **unset}

    def places(
        self, document: Document, config: Config, points: Sequence[Mapping[str, Any]], checks: bool
    ) -> list[Place]:
        """Each is checked once, however often the grid's other dimensions repeat it."""
        distinct = {tuple(point.values()): point for point in points}
        checked = {
            key: self._at(document, config, point, checks) for key, point in distinct.items()
        }
        return [checked[tuple(point.values())] for point in points]

    def _at(
        self, document: Document, config: Config, point: Mapping[str, Any], checks: bool
    ) -> Place:
        given = self.given | dict(point)
        kind = self.kinds[given["demand"]]

        def value(key: str, option: Option) -> Any:
            found = given.get(key, getattr(config, key) if key in _SHARED else option.default)
            if found is None:
                raise Fault(key, "is missing. Add it.")
            return found

        swept = tuple(
            replace(feature, effect=point.get(grid_key(feature.name), feature.effect))
            for feature in self.features
        )
        try:
            options = {key: value(key, option) for key, option in curve_keys(kind.demand).items()}
            scenario = Scenario(
                **{key: value(key, KEYS[key]) for key in KEYS},
                curve_options=options,
                features=swept,
            )
            form = MarketStructure.of(kind.demand, scenario)
            if checks:
                check_market(form, scenario)
        except Fault as fault:
            place = ("grid",) if fault.key in point else ("scenarios", self.index)
            raise document.error((*place, fault.key), fault.problem) from None
        return Place(scenario, form, kind.digest)


def resolve(
    document: Document, config: Config, index: int, kinds: Kinds, swept: Sequence[str]
) -> ResolvedScenario:
    """`swept` holds the grid's values of `demand`, if it has any."""
    entry = config.scenarios[index]
    typed = entry.model_extra or {}
    with document.blame("scenarios", index, "demand"):
        own = kinds.load(typed.get("demand", KEYS["demand"].default))
    with document.blame("grid", "demand"):
        played = [kinds.load(reference) for reference in swept] or [own]
    known = {key: o for kind in [own, *played] for key, o in curve_keys(kind.demand).items()}
    given = {"demand": own.reference} | {k: typed[k] for k in KEYS if k in typed and k != "demand"}
    for key in [key for key in typed if key not in (*KEYS, "features")]:
        with document.blame("scenarios", index, key):
            if key not in known:
                raise ValueError(_unknown(key, known))
            given[key] = values.check(known[key], typed[key])
    path = ("scenarios", index, "features")
    if entries := checked_features(document, path, typed.get("features", [])):
        given["features"] = entries
    loaded = load_features(document, path, entries, kinds.folder)
    return ResolvedScenario(
        entry.name, index, {kind.reference: kind for kind in played}, given, loaded
    )


def _unknown(key: str, known: Mapping[str, Option]) -> str:
    for name, demand in DEMANDS.items():
        if key in curve_keys(demand):
            return f"is a key of `demand: {name}`. Add that, or remove it."
    return f"unknown key. {suggest(key, ['name', 'features', *KEYS, *known])}"
