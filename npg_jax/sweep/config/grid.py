"""The `grid` key: parameters to vary, as a product."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from npg_jax.agents.parts import Option
from npg_jax.errors import suggest
from npg_jax.sweep.config import values
from npg_jax.sweep.config.document import Document
from npg_jax.sweep.config.schema import MAX_CELLS

_RANGE = {
    "from": Option(),
    "to": Option(),
    "points": Option(low=2, high=MAX_CELLS, whole=True),
    "scale": Option(choices=("linear", "log")),
}


def axes(
    document: Document, grid: Mapping[str, Any], known: Mapping[str, Sequence[Option]], cells: int
) -> dict[str, list[Any]]:
    """The values of each swept parameter. `known` has every option that a name stands for."""
    expanded = {}
    for name, given in grid.items():
        if name not in known:
            problem = f"is no parameter of these scenarios or policies. {suggest(name, known)}"
            raise document.error(("grid", name), problem)
        try:
            if isinstance(given, dict):
                given = _spaced(given, known[name][0].whole)
            points = given if isinstance(given, list) else [given]
            cells *= len(points)
            if cells > MAX_CELLS:
                raise ValueError(
                    f"brings the sweep to {cells:,} cells, past the limit of {MAX_CELLS:,}. "
                    "Use fewer points."
                )
            for option in known[name]:
                expanded[name] = [values.check(option, point) for point in points]
            if not 0 < len(points) == len(set(expanded[name])):
                raise ValueError("needs at least one value, and each only once.")
        except ValueError as error:
            raise document.error(("grid", name), str(error)) from None
    return expanded


def _spaced(given: dict[str, Any], whole: bool) -> list[Any]:
    given = {"scale": "linear"} | given
    if given.keys() != _RANGE.keys():
        raise ValueError(
            f"has the keys {', '.join(map(str, list(given)[1:]))[:60]}. Write a list, or a range "
            "as {from: 0.1, to: 10, points: 5, scale: log}. The scale is linear by default."
        )
    checked = []
    for key, option in _RANGE.items():
        try:
            checked.append(values.check(option, given[key]))
        except ValueError as error:
            raise ValueError(f"`{key}` {error}") from None
    start, stop, points, scale = checked
    if scale == "log" and min(start, stop) <= 0:
        raise ValueError("a log range needs positive ends.")
    spaced = (np.geomspace if scale == "log" else np.linspace)(start, stop, points).tolist()
    if whole:
        return list(dict.fromkeys(map(round, spaced)))
    return [float(f"{point:.12g}") for point in spaced]  # So that `.sel(kappa=0.3)` finds 0.3.
