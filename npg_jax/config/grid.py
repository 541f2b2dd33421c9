"""The `grid` key: the values of each swept parameter, and whose setting each parameter is.

A key of the grid sweeps every scenario key and policy option of its name, with one exception. If a
user's part has an option such as `buyback`, the built-in setting of that name `gives_way` to it, so
that his config means what it did before that setting was added. `scenario.buyback` then sweeps the
scenario's key. The module imports neither NumPy nor JAX.
"""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

from npg_jax.config import values
from npg_jax.config.documents import ConfigValue, InvalidKeyError, blame
from npg_jax.errors import suggest
from npg_jax.market.options import Option
from npg_jax.market.scenario import KEYS, LATER_KEYS, TRANSFERS
from npg_jax.market.variation import PRIOR_KEYS
from npg_jax.store.names import NOT_METRICS, OF_SCENARIO, TABLE_COLUMNS

Settings: TypeAlias = Iterable[tuple[str, Option]]
"""The name and the declaration of each setting of some scenarios or policies."""

MAX_CELLS = 100_000
RANGE_KEYS = {
    "from": Option(meaning="The first value."),
    "to": Option(meaning="The last value."),
    "points": Option(low=2, high=MAX_CELLS, whole=True, meaning="The number of values."),
    "scale": Option(
        "linear",
        choices=("linear", "log"),
        meaning="Whether neighbouring values have equal differences or equal ratios.",
    ),
}
_NO_MENU = "a grid takes numbers, and not menus. Give each menu a scenario."
# A swept parameter becomes a dimension of the results, so it cannot share a name with these.
_NAMES_IN_RESULTS = {*NOT_METRICS, *TABLE_COLUMNS}


class Grid:
    """A config's grid, checked against the settings that it can sweep.

    Args:
        given: The value of the key `grid`.
        of_scenarios: The settings of all the config's scenarios.
        of_policies: The options of all its policies.
        of_parts: The declaration of each role whose parts are swept, and not an option of its name.

    Attributes:
        axes: The values of each key of the grid.
    """

    def __init__(
        self,
        given: Mapping[str, object],
        of_scenarios: Settings,
        of_policies: Settings,
        of_parts: Mapping[str, Option],
    ):
        known: dict[str, list[Option]] = {}
        for name, option in of_scenarios:
            key = OF_SCENARIO + name if OF_SCENARIO + name in given else name
            known.setdefault(key, []).append(option)
        for name, option in of_policies:
            known.setdefault(name, []).append(option)
        known |= {role: [declaration] for role, declaration in of_parts.items()}
        for key in given:
            if key.startswith(OF_SCENARIO) and key in known:
                _check_prefixed(key, given, known)
        self._swept = {  # The settings that give way are swept only if the key has no others.
            key: list(dict.fromkeys([x for x in options if not x.gives_way] or options))
            for key, options in known.items()
        }
        self.axes = {key: _axis(key, points, self._swept) for key, points in given.items()}

    @cached_property
    def points(self) -> list[dict[str, ConfigValue]]:
        """Every combination of the axes' values, with the last key changing fastest."""
        combinations = itertools.product(*self.axes.values())
        return [dict(zip(self.axes, point, strict=True)) for point in combinations]

    def keys_for(self, settings: Settings, of_scenario: bool) -> dict[str, str]:
        """Map the name of each swept setting of one scenario or policy to its key in the grid."""
        prefixes = ("", OF_SCENARIO) if of_scenario else ("",)
        return {
            name: key
            for name, option in settings
            for prefix in prefixes
            if (key := prefix + name) in self.axes and option in self._swept[key]
        }

    def points_for(self, settings: Settings, of_scenario: bool) -> list[dict[str, ConfigValue]]:
        """Return every point of the grid, as the values that it gives to these settings."""
        keys = self.keys_for(settings, of_scenario)
        return [{name: point[key] for name, key in keys.items()} for point in self.points]


def count_points(grid: Mapping[str, object]) -> int:
    """Return the number of points in a grid, without making any of them."""
    points = 1
    for key, axis in grid.items():
        with blame("grid", key):
            points *= _range(axis)["points"] if isinstance(axis, dict) else len(_as_list(axis))
    return points


def swept_demands(grid: Mapping[str, object]) -> list[str]:
    """Return the swept values of `demand`, which are needed first because they bring more keys."""
    key = next((key for key in (f"{OF_SCENARIO}demand", "demand") if key in grid), None)
    swept = _axis(key, grid[key], {key: [KEYS["demand"]]}) if key else []
    if key and not all(isinstance(demand, str) for demand in swept):
        problem = "takes names, or file.py:name. Give each Demand object a scenario of its own."
        raise InvalidKeyError(("grid", key), problem)
    return swept


def _check_prefixed(key: str, grid: Collection[str], known: Mapping[str, list[Option]]) -> None:
    """Refuse `scenario.KEY` if the grid's `KEY` would sweep it too, or a curve has that option."""
    name = key.removeprefix(OF_SCENARIO)
    if name in grid and name not in known:
        raise InvalidKeyError(("grid", name), f"is swept by {key} too. Keep one.")
    if name in LATER_KEYS and not all(option.gives_way for option in known[key]):
        problem = f"a scenario cannot have this key while its curve has an option {name!r}."
        raise InvalidKeyError(("grid", key), f"{problem} Rename the option.")


def _axis(key: str, given: object, known: Mapping[str, Sequence[Option]]) -> list[ConfigValue]:
    """Return the checked values of one swept parameter.

    Args:
        key: The parameter's key under `grid`.
        given: A list, a single value, or a range with the `RANGE_KEYS`.
        known: For each key that a grid can have, every setting that it sweeps.
    """
    name = key.removeprefix(OF_SCENARIO)
    with blame("grid", key):
        if key not in known:
            owner = "a scenario or policy" if name == key else "a scenario"
            raise ValueError(f"is no parameter of {owner}. {suggest(name, known)}")
        if key in _NAMES_IN_RESULTS:
            raise ValueError("cannot be swept, because the results use this name. Rename it.")
        is_range = isinstance(given, dict)
        points = _range_points(given, known[key][0].whole) if is_range else _as_list(given)
        if name in PRIOR_KEYS and any(isinstance(point, Mapping) for point in points):
            raise ValueError("a grid takes numbers, and not priors. Give each prior a scenario.")
        if name in TRANSFERS and any(isinstance(point, Mapping) for point in points):
            raise ValueError(_NO_MENU)
        for declaration in known[key]:  # The values must suit every setting that gets them.
            axis = [values.check(declaration, point) for point in points]
        if len({isinstance(point, str | dict) for point in axis}) > 1:
            raise ValueError("cannot mix words with numbers. Give each a scenario.")
        if not 0 < len(axis) == len(set(map(repr, axis))):
            raise ValueError("needs at least one value, and each only once.")
        return axis


def _as_list(given: object) -> list[object]:
    return given if isinstance(given, list) else [given]


def _range(given: ConfigValue) -> dict[str, ConfigValue]:
    """Check the keys of a range. Its faults are reported at the parameter that it sweeps."""
    if "menu" in given:
        raise ValueError(_NO_MENU)
    if {*given, "scale"} != RANGE_KEYS.keys():
        raise ValueError(
            f"has the keys {', '.join(map(str, given))[:60]}. Write a list, or a range as "
            "{from: 0.1, to: 10, points: 5, scale: log}. The scale is linear by default."
        )
    try:
        return values.check_mapping(given, RANGE_KEYS)
    except InvalidKeyError as fault:
        raise ValueError(f"`{fault.key}` {fault.problem}") from None


def _range_points(given: object, whole: bool) -> list[float]:
    start, stop, points, scale = _range(given).values()
    shares = [index / (points - 1) for index in range(points)]
    if scale == "linear":
        spaced = [start * (1 - share) + stop * share for share in shares]
    elif min(start, stop) > 0:
        spaced = [start * (stop / start) ** share for share in shares]
    else:
        raise ValueError("a log range needs positive ends.")
    if whole:
        return list(dict.fromkeys(map(round, spaced)))
    # Rounding errors are removed, so that `.sel(kappa=0.3)` finds 0.3 in the results.
    noise = 1e-14 * abs(stop - start) if scale == "linear" else 0.0
    return [float(f"{x:.12g}") if abs(x) > noise else 0.0 for x in spaced]
