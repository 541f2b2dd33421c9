"""The keys of a config, their defaults and their limits.

The `grid` key: parameters to vary, as a product.

From a source to a config whose keys and sizes are checked. Imports no JAX.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from npg_jax.config import documents, values
from npg_jax.config.documents import Document
from npg_jax.errors import suggest
from npg_jax.market.options import Option
from npg_jax.market.scenario import KEYS
from npg_jax.store.names import PER_CELL, QUANTILE_TRIALS, REGRETS, TABLE_COLUMNS

MAX_CELLS = 100_000
HORIZON = Option(low=1, high=10**8, whole=True)


def _checked(option: Option) -> BeforeValidator:
    return BeforeValidator(partial(values.check, option))


def _whole(low: int, high: int) -> BeforeValidator:
    return _checked(Option(low=low, high=high, whole=True))


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Name = Annotated[str, BeforeValidator(values.name)]


class ScenarioEntry(BaseModel):
    """Any other key is one of `KEYS`, or an option of its `demand`."""

    model_config = ConfigDict(extra="allow")

    name: Name


class PolicyEntry(BaseModel):
    """Any other key is one of the policy's parts or options."""

    model_config = ConfigDict(extra="allow")

    name: Name
    label: Name | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_bare_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value


class Config(BaseModel):
    model_config = ConfigDict(extra="forbid")

    seed: Annotated[int, _whole(0, 2**64 - 1)] = 0
    trials: Annotated[int, _whole(1, 4 * 10**9)]
    horizon: Annotated[int, _checked(HORIZON)]
    price_max: Annotated[Any, _checked(KEYS["price_max"])] = KEYS["price_max"].default
    grid_points: Annotated[Any, _checked(KEYS["grid_points"])] = KEYS["grid_points"].default
    precision: Annotated[str, _checked(Option(choices=("float32", "float64")))] = "float32"
    save_trials: Annotated[bool, BeforeValidator(values.flag)] = False
    metrics: Annotated[list[Name] | None, BeforeValidator(_listed)] = None
    quantile_trials: Annotated[int | None, _whole(0, 10**6)] = None
    block_size: Annotated[int | None, _whole(1, 2**24)] = None
    policies: Annotated[list[PolicyEntry], Field(min_length=1), BeforeValidator(_listed)]
    scenarios: Annotated[list[ScenarioEntry], Field(min_length=1)]
    grid: dict[str, Any] = {}
    extra_metrics: dict[Name, Any] = {}
    figures: dict[Name, Annotated[list[Name], Field(min_length=1), BeforeValidator(_listed)]] = {}

    @property
    def ranked_trials(self) -> int:
        """The number of first trials that quartiles come from."""
        wanted = QUANTILE_TRIALS if self.quantile_trials is None else self.quantile_trials
        return min(self.trials, wanted)


def validate(document: Document) -> Config:
    """The config, or an error about its first fault. A misspelt key comes before a missing one."""
    try:
        return Config.model_validate(document.data)
    except ValidationError as failure:
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    path = tuple(part for part in error["loc"] if part != "[key]")
    match error["type"]:
        case "extra_forbidden":
            problem = f"unknown key. {suggest(str(path[-1]), Config.model_fields)}"
        case "value_error":
            problem = str(error["ctx"]["error"])
        case "missing":
            problem = "is missing. Add it."
        case "too_short":
            problem = "is empty. Give at least one entry."
        case "list_type":
            problem = "must be a list: [a, b], or lines that start with `- `."
        case "dict_type" | "model_type":
            problem = "must be a mapping: {key: value}, or lines of `key: value`."
        case _:
            problem = f"{error['msg']}."
    raise document.error(path, problem)


_OF_RESULTS = {
    *PER_CELL,
    *TABLE_COLUMNS,
    *(f"{prefix}_{regret}" for prefix in ("final", "grouped") for regret in REGRETS),
}
_RANGE = {
    "from": Option(),
    "to": Option(),
    "points": Option(low=2, high=MAX_CELLS, whole=True),
    "scale": Option(choices=("linear", "log")),
}


def grid_size(document: Document, grid: Mapping[str, Any]) -> int:
    """The number of points in the product, found without making any."""
    points = 1
    for name, given in grid.items():
        with document.blame("grid", name):
            points *= _range(given)[2] if isinstance(given, dict) else len(_as_list(given))
    return points


def grid_axes(
    document: Document, grid: Mapping[str, Any], known: Mapping[str, Sequence[Option]]
) -> dict[str, list[Any]]:
    """The values of each swept parameter. `known` has every option that a name stands for."""
    expanded = {}
    for name, given in grid.items():
        with document.blame("grid", name):
            if name not in known:
                raise ValueError(f"is no parameter of a scenario or policy. {suggest(name, known)}")
            if name in _OF_RESULTS:
                raise ValueError("cannot be swept, because the results use this name. Rename it.")
            is_range = isinstance(given, dict)
            points = _spaced(given, known[name][0].whole) if is_range else _as_list(given)
            for option in known[name]:
                expanded[name] = [values.check(option, point) for point in points]
            if len({isinstance(point, str) for point in expanded[name]}) > 1:
                raise ValueError("cannot mix words with numbers. Give each a scenario.")
            if not 0 < len(points) == len(set(map(repr, expanded[name]))):
                raise ValueError("needs at least one value, and each only once.")
    return expanded


def grid_demands(document: Document, grid: Mapping[str, Any]) -> list[str]:
    """The swept values of `demand`. They are read first, because they bring keys of their own."""
    if "demand" not in grid:
        return []
    swept = grid_axes(document, {"demand": grid["demand"]}, {"demand": [KEYS["demand"]]})["demand"]
    if not all(isinstance(demand, str) for demand in swept):
        problem = "takes names, or file.py:name. Give each Demand object a scenario of its own."
        raise document.error(("grid", "demand"), problem)
    return swept


def _as_list(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]


def _range(given: dict[str, Any]) -> list[Any]:
    if (given | {"scale": None}).keys() != _RANGE.keys():
        raise ValueError(
            f"has the keys {', '.join(map(str, given))[:60]}. Write a list, or a range as "
            "{from: 0.1, to: 10, points: 5, scale: log}. The scale is linear by default."
        )
    checked = []
    for key, option in _RANGE.items():
        try:
            checked.append(values.check(option, given.get(key, "linear")))
        except ValueError as error:
            raise ValueError(f"`{key}` {error}") from None
    return checked


def _spaced(given: dict[str, Any], whole: bool) -> list[Any]:
    start, stop, points, scale = _range(given)
    if scale == "log" and min(start, stop) <= 0:
        raise ValueError("a log range needs positive ends.")
    shares = [index / (points - 1) for index in range(points)]
    spaced = [
        start * (stop / start) ** x if scale == "log" else start * (1 - x) + stop * x
        for x in shares
    ]
    if whole:
        return list(dict.fromkeys(map(round, spaced)))
    noise = 1e-14 * abs(stop - start) * (scale == "linear")
    return [
        float(f"{x:.12g}") if abs(x) > noise else 0.0 for x in spaced
    ]  # So that `.sel(kappa=0.3)` finds 0.3.


class Loaded(NamedTuple):
    document: Document
    config: Config
    folder: Path
    """Where the config's own paths start."""


def load(
    source: documents.Source, assignments: Sequence[str] = (), keys: Mapping[str, Any] | None = None
) -> Loaded:
    """Read a config, changed by `KEY=VALUE` texts and by Python values."""
    document, folder = documents.read_config(source)
    for assignment in assignments:
        documents.set_key_from_text(document, assignment)
    for key, value in (keys or {}).items():
        documents.set_key(document, key, documents.copied(value), "argument")
    config = validate(document)
    for index, entry in enumerate(config.scenarios):
        given = entry.model_extra or {}
        for key in filter(KEYS.__contains__, given):
            with document.blame("scenarios", index, key):
                given[key] = values.check(KEYS[key], given[key])
    cells = len(config.scenarios) * len(config.policies) * grid_size(document, config.grid)
    if cells > MAX_CELLS:
        problem = f"the sweep has {cells:,} cells, past the limit of {MAX_CELLS:,}. Use fewer."
        raise document.error(("grid" if config.grid else "scenarios",), problem)
    return Loaded(document, config, folder)
