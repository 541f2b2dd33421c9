"""The `grid` key: parameters to vary, as a product."""

from collections.abc import Mapping, Sequence
from typing import Any

from npg_jax.config import values
from npg_jax.config.document import Document
from npg_jax.config.schema import MAX_CELLS
from npg_jax.errors import suggest
from npg_jax.market.options import Option
from npg_jax.market.scenario import KEYS
from npg_jax.store.names import PER_CELL, REGRETS, TABLE_COLUMNS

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


def size(document: Document, grid: Mapping[str, Any]) -> int:
    """The number of points in the product, found without making any."""
    points = 1
    for name, given in grid.items():
        with document.blame("grid", name):
            points *= _range(given)[2] if isinstance(given, dict) else len(_listed(given))
    return points


def axes(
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
            points = _spaced(given, known[name][0].whole) if is_range else _listed(given)
            for option in known[name]:
                expanded[name] = [values.check(option, point) for point in points]
            if len({isinstance(point, str) for point in expanded[name]}) > 1:
                raise ValueError("cannot mix words with numbers. Give each a scenario.")
            if not 0 < len(points) == len(set(map(repr, expanded[name]))):
                raise ValueError("needs at least one value, and each only once.")
    return expanded


def demands(document: Document, grid: Mapping[str, Any]) -> list[str]:
    """The swept values of `demand`. They are read first, because they bring keys of their own."""
    if "demand" not in grid:
        return []
    swept = axes(document, {"demand": grid["demand"]}, {"demand": [KEYS["demand"]]})["demand"]
    if not all(isinstance(demand, str) for demand in swept):
        problem = "takes names, or file.py:name. Give each Demand object a scenario of its own."
        raise document.error(("grid", "demand"), problem)
    return swept


def _listed(given: Any) -> list[Any]:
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
