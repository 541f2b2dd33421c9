"""The `scenarios` key: from each entry to the market at every point of the grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from npg_jax.config import features, plugins, values
from npg_jax.config.document import Document
from npg_jax.config.markets import Fault, check_market, curve_keys
from npg_jax.config.schema import Config
from npg_jax.errors import suggest
from npg_jax.market.curves import Demand
from npg_jax.market.demand import Family
from npg_jax.market.features import Feature
from npg_jax.market.models import DEMANDS
from npg_jax.market.options import Option, without_defaults
from npg_jax.market.scenario import KEYS, Scenario
from npg_jax.market.truth import Form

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
    form: Form
    code: str | None


class Kinds:
    """Each `demand` is loaded once, so that the scenarios which share it share a kernel."""

    def __init__(self, folder: Path):
        self.folder, self._loaded = folder, {n: Kind(d, None, n) for n, d in DEMANDS.items()}

    def load(self, given: Any) -> Kind:
        key = given if isinstance(given, str) else f"object {id(given)}"
        if key not in self._loaded:
            self._loaded[key] = Kind(*plugins.load_demand(given, self.folder))
        return self._loaded[key]


@dataclass(frozen=True)
class Venue:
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
        effects = [(features.grid_key(feature.name), features.EFFECT) for feature in self.features]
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
            replace(feature, effect=point.get(features.grid_key(feature.name), feature.effect))
            for feature in self.features
        )
        try:
            options = {key: value(key, option) for key, option in curve_keys(kind.demand).items()}
            scenario = Scenario(
                **{key: value(key, KEYS[key]) for key in KEYS},
                curve_options=options,
                features=swept,
            )
            form = Form.of(kind.demand, scenario)
            if checks:
                check_market(form, scenario)
        except Fault as fault:
            place = ("grid",) if fault.key in point else ("scenarios", self.index)
            raise document.error((*place, fault.key), fault.problem) from None
        return Place(scenario, form, kind.digest)


def resolve(
    document: Document, config: Config, index: int, kinds: Kinds, swept: Sequence[str]
) -> Venue:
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
    if entries := features.checked(document, path, typed.get("features", [])):
        given["features"] = entries
    loaded = features.load(document, path, entries, kinds.folder)
    return Venue(entry.name, index, {kind.reference: kind for kind in played}, given, loaded)


def _unknown(key: str, known: Mapping[str, Option]) -> str:
    for name, demand in DEMANDS.items():
        if key in curve_keys(demand):
            return f"is a key of `demand: {name}`. Add that, or remove it."
    return f"unknown key. {suggest(key, ['name', 'features', *KEYS, *known])}"
