"""The keys of a config, each declared once, and `load`, which reads a config and checks them.

This is the first step from a config to cells, and `planning.plan` is the second. Loading runs none
of the user's code and imports neither NumPy nor JAX, so most mistakes are reported at once.
"""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from npg_jax.config import documents, values
from npg_jax.config.documents import ConfigValue, Document, InvalidKeyError, blame
from npg_jax.config.grid import MAX_CELLS, count_points
from npg_jax.config.values import ConfigKey
from npg_jax.errors import quote
from npg_jax.market.options import Option, declared, option
from npg_jax.market.scenario import KEYS, LATER_KEYS
from npg_jax.market.variation import PRIOR_KEYS, PRIOR_KINDS
from npg_jax.store.names import QUANTILE_TRIALS

T = TypeVar("T")

HORIZON = Option(low=1, high=10**8, whole=True, meaning="The number of rounds in a trial.")

SCENARIO_ENTRY_KEYS = {"name": values.name_key("The scenario's name in results and figures.")}
POLICY_NAME_KEYS = {
    "name": values.name_key(
        "A built-in policy, in either case. An entry that brings a part of your own may have any "
        "other name, and then takes its remaining parts from its `base`."
    ),
    "label": replace(
        values.name_key("The policy's name in results. Two entries of one policy need labels."),
        read=lambda label: None if label is None else values.name(label),
        when_absent="its `name`",
    ),
}
POLICY_ENTRY_KEYS = POLICY_NAME_KEYS | {
    "base": ConfigKey(  # A user's option may have this name, so `policies.py` reads it.
        read=values.name,
        takes="the name of a built-in policy",
        when_absent="its `name`, or else `lnpg`",
        meaning="The policy that the entry plays, or whose parts it replaces by your own.",
    ),
    "kappa": replace(
        KEYS["kappa"],
        inherits="kappa",
        meaning="The scale κ of this policy's confidence ball, in place of each scenario's.",
    ),
    "tune": ConfigKey(  # A user's option may have this name too, but is never a mapping.
        takes="a mapping from options to lists or ranges",
        when_absent="none",
        meaning="The candidates among which `npg tune` chooses.",
    ),
}


class ConfigEntry(NamedTuple):
    """One item of the list `scenarios` or `policies`."""

    keys: dict[str, ConfigValue]
    """The item's other keys. Which are allowed depends on its demand or on its policy's parts."""
    name: str
    label: str | None = None


def _list(given: object, read: Callable[[object], T], may_be_empty: bool = False) -> list[T]:
    """Check a list, or any other iterable from Python, by applying `read` to each item."""
    if not isinstance(given, Iterable) or isinstance(given, str | bytes | bytearray | Mapping):
        raise ValueError("must be a list: [a, b], or lines that start with `- `.")
    items = []
    for index, item in enumerate(given):
        with blame(index):
            items.append(read(item))
    if not items and not may_be_empty:
        raise ValueError("is empty. Give at least one entry.")
    return items


def _listed(given: object) -> object:
    """Let one word stand for a list of that word."""
    return [given] if isinstance(given, str) else given


def _mapping(given: object) -> dict[str, ConfigValue]:
    if not isinstance(given, Mapping):
        raise ValueError("must be a mapping: {key: value}, or lines of `key: value`.")
    return dict(given)


def _require_text_keys(given: Mapping[str, object], problem: str) -> None:
    for key in given:
        if not isinstance(key, str):
            raise InvalidKeyError((key,), problem)


def _entry(given: object, own_keys: Mapping[str, Option]) -> ConfigEntry:
    """Check the keys that name an entry, and keep the others for `planning.plan` to check."""
    others = _mapping(given)
    names = values.check_mapping({k: others.pop(k) for k in own_keys if k in others}, own_keys)
    _require_text_keys(others, "Keys should be strings.")
    return ConfigEntry(others, **names)


def _scenarios(given: object) -> list[ConfigEntry]:
    return _list(given, lambda entry: _entry(entry, SCENARIO_ENTRY_KEYS))


def _policies(given: object) -> list[ConfigEntry]:
    def policy(entry: object) -> ConfigEntry:
        return _entry({"name": entry} if isinstance(entry, str) else entry, POLICY_NAME_KEYS)

    return _list(_listed(given), policy)


def _metrics(given: object) -> list[str] | None:
    return None if given is None else _list(_listed(given), values.name, may_be_empty=True)


def _tolerance(given: object) -> float | None:
    if given is None:
        return None
    with contextlib.suppress(ValueError):
        if 0 < (share := values.check(Option(), given)) < 1:
            return share
    raise ValueError(f"must be above 0 and below 1, such as 0.01 for 1%, not {quote(given)}.")


def _grid(given: object) -> dict[str, ConfigValue]:
    grid = _mapping(given)
    _require_text_keys(grid, "Input should be a valid string.")
    return grid


def _by_name(given: object, read: Callable[[object], T]) -> dict[str, T]:
    """Check a mapping whose keys are the user's names, by applying `read` to each value."""
    found = {}
    for key, value in _mapping(given).items():
        with blame(key):
            name = values.name(key)
            found[name] = read(value)
    return found


def _figures(given: object) -> dict[str, list[str]]:
    return _by_name(given, lambda scenarios: _list(_listed(scenarios), values.name))


def _key(empty: Callable[[], object] = lambda: None, **declaration: Any) -> Any:
    """Declare a field to be a `ConfigKey`. `empty` makes its value if it is left out."""
    return field(default_factory=empty, metadata={"option": ConfigKey(**declaration)})


@dataclass(frozen=True, kw_only=True)
class Config:
    """The top-level keys of a config, checked. A stored config lists them in this order."""

    seed: int = option(
        0, low=0, high=2**64 - 1, whole=True, meaning="The seed of every random number."
    )
    trials: int = option(
        low=1,
        high=4 * 10**9,
        whole=True,
        meaning="The number of independent plays of each cell. With a `tolerance` it is a ceiling.",
    )
    tolerance: float | None = _key(
        read=_tolerance,
        takes="a number above 0 and below 1",
        when_absent="none",
        meaning="A scenario stops once the 95% interval of each of its final mean "
        "`leader_regret`s is within this share of the mean.",
    )
    horizon: int = field(metadata={"option": HORIZON})
    warmup: int = option(
        0,
        low=0,
        high=10**8,
        whole=True,
        omits_default=True,
        meaning="The number of first rounds that cumulative metrics and ratios leave out.",
    )
    price_max: float = field(metadata={"option": KEYS["price_max"]})
    grid_points: int | str = field(metadata={"option": KEYS["grid_points"]})
    precision: str = option(
        "float32",
        choices=("float32", "float64"),
        meaning="The floating-point type of play. `float64` needs no JAX flag.",
    )
    save_trials: bool = _key(
        default=False,
        is_flag=True,
        read=values.flag,
        meaning="Whether to keep each trial's final regrets, and draw their distribution.",
    )
    metrics: Sequence[str] | None = _key(
        read=_metrics,
        takes="a list of names",
        when_absent="the usual ones",
        meaning="The built-in metrics to record. The others are not computed.",
    )
    quantile_trials: int | None = _key(
        low=0,
        high=10**6,
        whole=True,
        when_absent=f"{QUANTILE_TRIALS:,}",
        meaning="Quartiles come from this many first trials. With 0 there are no quartiles.",
    )
    block_size: int | None = _key(
        low=1,
        high=2**24,
        whole=True,
        when_absent="chosen for the device",
        meaning="The number of trials that a device plays at once. Lower it if the device "
        "runs out of memory.",
    )
    policies: Sequence[ConfigEntry] = _key(
        read=_policies,
        takes="a list of names or mappings",
        meaning="The policies to compare. Each one plays every scenario.",
    )
    scenarios: Sequence[ConfigEntry] = _key(
        read=_scenarios, takes="a list of mappings", meaning="The markets to play in."
    )
    grid: Mapping[str, ConfigValue] = _key(
        read=_grid,
        takes="a mapping from keys to lists or ranges",
        when_absent="none",
        meaning="Scenario keys and policy options to sweep. Every combination is played.",
        empty=dict,
    )
    extra_metrics: Mapping[str, object] = _key(
        read=lambda given: _by_name(given, lambda reference: reference),
        takes="a mapping from names to `file.py:name`",
        when_absent="none",
        meaning="Metrics of your own, which are recorded beside the built-in ones.",
        empty=dict,
    )
    figures: Mapping[str, list[str]] = _key(
        read=_figures,
        takes="a mapping from file names to lists of scenarios",
        when_absent="none",
        meaning="Figures that show up to 12 scenarios as their rows. The first 50 other "
        "scenarios get a figure each.",
        empty=dict,
    )

    @property
    def ranked_trials(self) -> int:
        """The number of first trials that quartiles come from, if all of `trials` are played."""
        wanted = QUANTILE_TRIALS if self.quantile_trials is None else self.quantile_trials
        return min(self.trials, wanted)


CONFIG_KEYS = declared(Config)


class LoadedConfig(NamedTuple):
    """A checked config, with what `planning.plan` needs to know about where it came from."""

    document: Document
    config: Config
    folder: Path
    """The folder at which the config's own paths start."""


def load(
    source: documents.Source,
    assignments: Sequence[str] = (),
    keys: Mapping[str, object] | None = None,
) -> LoadedConfig:
    """Read a config, apply the changes to it, and check its keys and its size.

    Args:
        source: A YAML file, the name of a bundled preset, or a mapping.
        assignments: Changes as `KEY=VALUE` texts, as `--set` gives them.
        keys: Changes as Python values, by dotted key.

    Raises:
        InputError: For the first bad key, with the place where it was written.
    """
    document, folder = documents.read_config(source)
    for assignment in assignments:
        documents.set_key_from_text(document, assignment)
    for key, value in (keys or {}).items():
        documents.set_key(document, key, documents.copied(value), "argument")
    return checked(document, folder)


def checked(document: Document, folder: Path) -> LoadedConfig:
    """Check the keys and the size of a config that has been read, and whose paths start here."""
    with document.locating_faults():
        return LoadedConfig(document, _checked_config(document.data), folder)


def _checked_config(given: Mapping[str, object]) -> Config:
    with_text_keys = {key: value for key, value in given.items() if isinstance(key, str)}
    for key in KEYS:
        if key in given and key not in CONFIG_KEYS:
            problem = f"is a key of each scenario. Set scenarios.NAME.{key}, or grid.{key} for all."
            raise InvalidKeyError((key,), problem)
    config = Config(**values.check_mapping(with_text_keys, CONFIG_KEYS))
    _require_text_keys(given, "Keys should be strings.")
    if config.warmup >= config.horizon:
        problem = f"leaves no round to count. Make it less than the horizon, {config.horizon:,}."
        raise InvalidKeyError(("warmup",), problem)
    if config.tolerance and config.metrics is not None and "leader_regret" not in config.metrics:
        problem = "judges leader_regret, which `metrics` leaves out. Add it to `metrics`."
        raise InvalidKeyError(("tolerance",), problem)
    for index, entry in enumerate(config.scenarios):
        for key, value in entry.keys.items():
            if key in KEYS and key not in LATER_KEYS:  # A user's curve may declare one of those.
                with blame("scenarios", index, key):
                    is_prior = isinstance(value, Mapping | list) or "uniform" in str(value)
                    read = _prior if is_prior and key in PRIOR_KEYS else values.check
                    entry.keys[key] = read(KEYS[key], value)
    cells = len(config.scenarios) * len(config.policies) * count_points(config.grid)
    if cells > MAX_CELLS:
        problem = f"the sweep has {cells:,} cells, past the limit of {MAX_CELLS:,}. Use fewer."
        raise InvalidKeyError(("grid" if config.grid else "scenarios",), problem)
    return config


def _prior(key: Option, given: ConfigValue) -> dict[str, list[float]]:
    """Check a prior such as `{uniform: [50, 100]}`, whose ends must suit this key."""
    if not isinstance(given, Mapping) or len(given) != 1:
        raise ValueError(
            "must be a finite number, or a prior: {uniform: [low, high]} or {log_uniform: [low, "
            "high]}. To sweep a parameter, list its values under `grid`."
        )
    ((word, ends),) = given.items()
    kind = values.check(Option(choices=PRIOR_KINDS), word)
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError(f"{kind} takes two numbers, as in [1, 2], not {quote(ends)}.")
    low, high = (values.check(key, end) for end in ends)
    if low > high and not any(isinstance(end, values.Traced) for end in ends):
        raise ValueError(f"{kind} takes the lower end first, as in [{high:g}, {low:g}].")
    if kind == "log_uniform" and low <= 0:
        raise ValueError("log_uniform needs ends above 0. Use uniform, or raise the lower end.")
    return {kind: [low, high]}
