"""The `scenarios` key: from each entry to its market at every point of the grid.

`planning.plan` calls `resolve` for each entry, which loads its demand curve, features and drift,
and checks the keys that depend on them. The keys of a feature are declared here.
"""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from npg_jax.config import competition, noise, offers, values
from npg_jax.config.documents import ConfigValue, InvalidKeyError, blame
from npg_jax.config.markets import curve_keys
from npg_jax.config.schema import CONFIG_KEYS, SCENARIO_ENTRY_KEYS, Config, LoadedConfig
from npg_jax.config.variation import DriftLoader, LoadedChange, check_every_market, priors_among
from npg_jax.errors import suggest
from npg_jax.market.curves import DEMANDS, Demand
from npg_jax.market.demand import Family
from npg_jax.market.features import MOST_FEATURES, MOST_ROWS, Feature, TableColumn
from npg_jax.market.options import Option, without_defaults
from npg_jax.market.scenario import COUNTS, KEYS, LATER_KEYS, STOCK_KEYS, Scenario, kind_of
from npg_jax.market.truth import MarketStructure
from npg_jax.market.variation import Change
from npg_jax.plugins import own_parts
from npg_jax.tables import samples

_SCENARIO_KEYS = KEYS | {"noise": noise.NOISE} | offers.MENU_KEYS
KEYS_BY_FEATURE_KIND: dict[str, dict[str, Option]] = {
    "normal": {
        "mean": Option(0.0, low=-1e12, high=1e12, meaning="The feature's mean."),
        "sd": Option(1.0, low=0, high=1e12, meaning="The feature's standard deviation."),
    },
    "bernoulli": {
        "share": Option(low=0, high=1, is_share=True, meaning="The chance of a 1 rather than a 0.")
    },
    "sine": {
        "period": Option(low=1, high=1e9, meaning="In round t the feature is sin(2πt/period).")
    },
    "table": {
        "file": values.file_key(
            f"A table of up to {MOST_ROWS:,} rows. Each round draws one row, which all the "
            "features from this file share."
        ),
        "column": values.name_key("The column that holds the feature."),
    },
}
FEATURE_KEYS = {
    "name": values.name_key("The feature's name. A grid sweeps it as `features.NAME.effect`."),
    "kind": Option(choices=tuple(KEYS_BY_FEATURE_KIND), meaning="How the feature is drawn."),
    "effect": Option(low=-1e12, high=1e12, meaning="What a unit of the feature adds to `theta0`."),
}


class LoadedDemand(NamedTuple):
    """The demand curve that a value of the key `demand` stands for."""

    demand: Family | Demand
    digest: str | None
    """A digest of the curve's code, or None if the curve is built in."""
    reference: str
    """The value of the key, as a stored config has it."""


class DemandLoader:
    """Loads each demand curve once, so that the scenarios which share it share compiled code."""

    def __init__(self, folder: Path):
        self._folder = folder
        self._loaded = {name: LoadedDemand(demand, None, name) for name, demand in DEMANDS.items()}

    def load(self, given: object) -> LoadedDemand:
        """Return the curve for a built-in name, a `file.py:name` or a user's object."""
        key = given if isinstance(given, str) else f"object {id(given)}"
        if key not in self._loaded:
            self._loaded[key] = LoadedDemand(*own_parts.load_demand(given, self._folder))
        return self._loaded[key]


class ScenarioAtPoint(NamedTuple):
    """A scenario at one point of the grid, with a value for every key."""

    scenario: Scenario
    structure: MarketStructure
    demand_code: str | None
    """A digest of the demand curve's code, or None if the curve is built in."""


@dataclass(frozen=True)
class ResolvedScenario:
    """An entry of `scenarios`, with its keys checked and its demand and features loaded."""

    name: str
    index: int
    """The entry's position in the config's list."""
    demands: dict[str, LoadedDemand]
    """The entry's one demand curve, or each one that the grid sweeps, by reference."""
    given: dict[str, ConfigValue]
    """The keys that the entry sets."""
    features: tuple[Feature, ...]
    drift: list[LoadedChange]
    noises: noise.NoiseLoader

    @property
    def sweepable(self) -> list[tuple[str, Option]]:
        """The name and declaration of each key of this scenario that a grid can sweep."""
        effects = [(_effect_key(feature), FEATURE_KEYS["effect"]) for feature in self.features]
        changes = [
            (_change_key(index, name), option)
            for index, loaded in enumerate(self.drift)
            for name, option in loaded.options.items()
        ]
        return [*self.own_keys.items(), *self.curve_keys, *effects, *changes, *self._noise_keys]

    @property
    def _noise(self) -> ConfigValue:
        """The entry's noise. A user's curve may have a number of that name."""
        return self.given.get("noise", "normal") if "noise" in self.own_keys else "normal"

    @property
    def _noise_keys(self) -> list[tuple[str, Option]]:
        declared = noise.declared_keys(kind_of(self._noise))
        return [(f"noise.{key}", x) for key, x in declared.items() if key != "file"]

    @property
    def own_keys(self) -> dict[str, Option]:
        """The keys of a scenario, but for any whose name an option of the user's curve has."""
        return {key: x for key, x in _SCENARIO_KEYS.items() if key not in dict(self.curve_keys)}

    @property
    def curve_keys(self) -> list[tuple[str, Option]]:
        """The name and declaration of each key that the scenario's demand curves add."""
        return [pair for x in self.demands.values() for pair in curve_keys(x.demand).items()]

    @property
    def resolved(self) -> dict[str, ConfigValue]:
        """The entry as a stored config has it, with its curve's defaults spelt out."""
        defaults = {key: o.default for key, o in self.curve_keys if o.default is not None}
        unset = {key: default for key, default in defaults.items() if key not in self.given}
        given = without_defaults(self.given, self.own_keys)
        if self._noise != "normal":
            given["noise"] = noise.as_stored(self._noise)
        return {"name": self.name, **given, **unset}

    def setting_at(self, path: Sequence[str | int]) -> str:
        """Return the name, as in `sweepable`, of the setting at this path within the entry."""
        match path:
            case ["features", int(index), "effect"]:
                return _effect_key(self.features[index])
            case ["drift", int(index), str(name)]:
                return _change_key(index, name)
            case ["drift", str(name)]:  # A single change needs no list.
                return _change_key(0, name)
            case ["noise", str(name)]:
                return f"noise.{name}"
        return str(path[0])

    def varies(self, swept: Collection[str]) -> bool:
        """Whether the market has a drift, or a prior that no swept key replaces."""
        return bool(self.drift) or any(x.key not in swept for x in priors_among(self.given))

    def keys_at(self, point: Mapping[str, ConfigValue]) -> dict[str, ConfigValue]:
        """Return the keys that are given at a point of the grid, without a user's curve's."""
        of_curve = dict(self.curve_keys)
        return {key: x for key, x in {**self.given, **point}.items() if key not in of_curve}

    def at_points(
        self, config: Config, points: Sequence[Mapping[str, ConfigValue]], checks_markets: bool
    ) -> list[ScenarioAtPoint]:
        """Return the scenario at each point of the grid. A repeated point is checked only once."""
        distinct = {repr(point): point for point in points}
        checked = {}
        kinds = (kind_of(point.get("noise", self._noise)) for point in distinct.values())
        only_counts = "noise" in self.own_keys and all(kind in COUNTS for kind in kinds)
        # A grid that holds the stock's keys at 0 throughout leaves their code out.
        swept = {
            key
            for point in distinct.values()
            for key in point.keys() & self.own_keys.keys()
            if key not in STOCK_KEYS or point[key]
        }
        for key, point in distinct.items():
            try:
                if only_counts and "sigma" in {**self.given, **point}:
                    raise InvalidKeyError(("sigma",), noise.SIGMA_BESIDE_COUNTS)
                checked[key] = found = self._at_point(config, point, swept)
                if checks_markets:
                    check_every_market(found.structure, found.scenario, config.horizon, config.seed)
            except InvalidKeyError as fault:
                is_swept = fault.key in point or fault.path[0] in point
                parent = ("grid",) if is_swept else ("scenarios", self.index)
                raise InvalidKeyError((*parent, *fault.path), fault.problem) from None
        return [checked[repr(point)] for point in points]

    def _at_point(
        self, config: Config, point: Mapping[str, ConfigValue], swept: Collection[str]
    ) -> ScenarioAtPoint:
        from_top_level = {key: getattr(config, key) for key in KEYS if key in CONFIG_KEYS}
        given = {**from_top_level, **self.given, **point}
        demand, digest, _ = self.demands[given["demand"]]
        spelt = self._noise_at(point)
        other_noise = self.noises.load(spelt)
        given |= noise.sigma_of_counts(other_noise)
        priors = priors_among(given)
        given |= {prior.key: prior.quantile(0.5) for prior in priors}
        drift = tuple(_swept(index, x.change, point) for index, x in enumerate(self.drift))
        if (priors or drift) and isinstance(demand, Demand):
            raise InvalidKeyError(
                (priors[0].key if priors else "drift",),
                "a prior or a drift needs linear or exponential demand. Any other curve is solved "
                "once before play, and not for each trial and round. Sweep its keys in a `grid`.",
            )

        def with_defaults(declared: Mapping[str, Option]) -> dict[str, ConfigValue]:
            for key, option in declared.items():
                if key not in given and option.is_required:
                    raise InvalidKeyError((key,), values.MISSING)
            return {key: given.get(key, option.default) for key, option in declared.items()}

        features = tuple(
            replace(feature, effect=point.get(_effect_key(feature), feature.effect))
            for feature in self.features
        )
        curve_options = with_defaults(curve_keys(demand))
        defaults: dict[str, ConfigValue] = {key: option.default for key, option in KEYS.items()}
        scenario = Scenario(
            **offers.with_menus_apart(defaults | with_defaults(self.own_keys) | {"noise": spelt}),
            other_noise=other_noise,
            curve_options=curve_options,
            features=features,
            priors=priors,
            drift=drift,
        )
        noise.check_market(demand, scenario)
        offers.check_market(demand, scenario)
        scenario = competition.checked_market(demand, scenario)
        structure = MarketStructure.of(demand, scenario, swept)
        return ScenarioAtPoint(scenario, structure, digest)

    def _noise_at(self, point: Mapping[str, ConfigValue]) -> ConfigValue:
        """Return the noise at a point of the grid, which may replace it or change a parameter."""
        swept = {key[len("noise.") :]: point[key] for key, _ in self._noise_keys if key in point}
        if "noise" not in point or "noise" not in self.own_keys:
            return noise.checked(noise.as_mapping(self._noise) | swept)
        if swept:
            problem = "cannot be swept beside one of its parameters. List each mapping here."
            raise InvalidKeyError(("noise",), problem)
        if noise.as_stored(point["noise"]) != point["noise"]:
            problem = "takes SciPy's named distributions. Give one of your own a scenario."
            raise InvalidKeyError(("noise",), problem)
        return point["noise"]


def resolve(
    loaded: LoadedConfig,
    index: int,
    loader: DemandLoader,
    drift_loader: DriftLoader,
    noises: noise.NoiseLoader,
    swept_demands: Sequence[str],
) -> ResolvedScenario:
    """Load the demand, features and drift of one entry of `scenarios`, and check their keys.

    Args:
        loaded: The config, whose document collects any warnings about tables of features.
        index: The entry's position in `scenarios`.
        loader: The loader of demand curves that all the config's scenarios share.
        drift_loader: The loader of users' drifts that all the config's scenarios share.
        noises: The loader of noise that all the config's scenarios share.
        swept_demands: The grid's values of `demand`, if it has any.
    """
    entry = loaded.config.scenarios[index]
    with blame("scenarios", index, "demand"):
        own = loader.load(entry.keys.get("demand", KEYS["demand"].default))
    with blame("grid", "demand"):
        played = [loader.load(reference) for reference in swept_demands] or [own]
    given: dict[str, ConfigValue] = {"demand": own.reference}
    given |= {key: entry.keys[key] for key in KEYS if key in entry.keys and key != "demand"}
    known = {key: _SCENARIO_KEYS[key] for key in LATER_KEYS}  # A user's curve may declare these.
    known |= {key: o for x in [own, *played] for key, o in curve_keys(x.demand).items()}
    for key, value in entry.keys.items():
        if key in known or key not in (*KEYS, "features", "drift"):
            with blame("scenarios", index, key):
                if key not in known:
                    raise ValueError(_unknown_key_problem(key, known))
                given[key] = values.check(known[key], value)
    with blame("scenarios", index, "features"):
        if entries := _checked_features(entry.keys.get("features", [])):
            given["features"] = entries
        features = _load_features(entries, loaded.folder, loaded.document.warnings)
    with blame("scenarios", index, "drift"):  # A user's curve may have an option of this name.
        if drift := drift_loader.load(None if "drift" in known else entry.keys.get("drift")):
            given["drift"] = [change.resolved for change in drift]
    demands = {x.reference: x for x in played}
    return ResolvedScenario(entry.name, index, demands, given, features, drift, noises)


def _change_key(index: int, name: str) -> str:
    """Return the key under which a grid sweeps one number of a change."""
    return f"drift.{index}.{name}"


def _swept(index: int, change: Change, point: Mapping[str, ConfigValue]) -> Change:
    numbers = ((name, point.get(_change_key(index, name), x)) for name, x in change.numbers)
    return change._replace(numbers=tuple(numbers))


def _unknown_key_problem(key: str, known: Mapping[str, Option]) -> str:
    for name, demand in DEMANDS.items():
        if key in curve_keys(demand):
            return f"is a key of `demand: {name}`. Add that, or remove it."
    if key in ("risk", "anticipate", "rivals", "price_noise", "deviate_at"):
        return f"is an option of a policy. Move it there, as in {{name: lnpg, {key}: …}}."
    if key.casefold() in ("gamma", "γ"):
        return "unknown key. The γ of competing retailers is `substitution`."
    if any(word in key.casefold() for word in ("spoil", "perish", "stock", "inventory")):
        return "unknown key. For goods that keep, give `carryover`, the share that does not spoil."
    keys = [*SCENARIO_ENTRY_KEYS, "features", "drift", *KEYS, *known]
    return f"unknown key. {suggest(key, keys)}"


def _effect_key(feature: Feature) -> str:
    """Return the key under which a grid sweeps the feature's effect."""
    return f"features.{feature.name}.effect"


def _checked_features(given: object) -> list[dict[str, ConfigValue]]:
    """Check the value of the key `features`, and spell out the defaults of its entries."""
    if not isinstance(given, list) or not all(isinstance(entry, dict) for entry in given):
        example = "[{name: heat, kind: normal, effect: 2}]"
        raise ValueError(f"must be a list of mappings, as in {example}.")
    if len(given) > MOST_FEATURES:
        raise ValueError(
            f"has {len(given)} entries, past the limit of {MOST_FEATURES}. Merge or drop some."
        )
    entries = []
    for index, entry in enumerate(given):
        with blame(index):
            kind = values.check_key(entry, "kind", FEATURE_KEYS["kind"])
            declared = FEATURE_KEYS | KEYS_BY_FEATURE_KIND[kind]
            entries.append(values.check_mapping(entry, declared, "is no key of this kind."))
            if "/" in entries[-1]["name"]:
                raise InvalidKeyError(("name",), "cannot hold a `/`. Rename it.")
    names = [entry["name"] for entry in entries]
    for index, name in enumerate(names):
        if name in names[:index]:
            raise InvalidKeyError((index, "name"), "is used twice. Rename one.")
    return entries


def _load_features(
    entries: list[dict[str, ConfigValue]], folder: Path, warnings: list[str]
) -> tuple[Feature, ...]:
    """Make a feature of each checked entry, reading each table that they name only once."""
    features = []
    indices_by_file: dict[Path, list[int]] = {}
    for index, entry in enumerate(entries):
        keys = {key: x for key, x in entry.items() if key not in KEYS_BY_FEATURE_KIND["table"]}
        features.append(Feature(**keys))
        if "file" in entry:
            indices_by_file.setdefault((folder / entry["file"]).resolve(), []).append(index)
    for indices in indices_by_file.values():
        first = indices[0]
        names = [entries[index]["column"] for index in indices]
        with blame(first, "file"):
            table = samples.read(folder / entries[first]["file"], names, MOST_ROWS, warnings)
        for index, name in zip(indices, names, strict=True):
            digest = hashlib.sha256(table[name].tobytes()).hexdigest()
            features[index] = replace(
                features[index], column=TableColumn(digest, first, table[name])
            )
    return tuple(features)
