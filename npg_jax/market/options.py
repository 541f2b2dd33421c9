"""Settings that a config can give. Imports no JAX, so that a bad config is refused quickly."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, make_dataclass
from functools import cache
from typing import Any, TypeVar

R = TypeVar("R")


@dataclass(frozen=True)
class Option:
    """A setting of a scenario or a policy that a config can give and sweep."""

    default: float | str | None = None
    low: float = -1e30
    high: float = 1e30
    whole: bool = False
    is_flag: bool = False
    static: bool = False
    """Whether it fixes shapes or code, so that each value compiles anew."""
    choices: tuple[str, ...] = ()
    word: str | None = None
    """One that it takes besides numbers."""
    takes_code: bool = False
    """Whether a user's own part may stand in for one of the choices."""
    inherits: str | None = None
    """The setting whose value is this one's default."""
    optional: bool = False
    """Whether configs and users' code may be older than it. It then stays out of a cell's key
    while it has its default, and gives way to a user's option of the same name."""
    meaning: str = field(default="", compare=False)
    """One or two full sentences for the reference of config keys."""


def option(default: float | str | None = None, **limits: Any) -> Any:
    """Declares a field of a dataclass to be an `Option`."""
    return field(metadata={"option": Option(default, **limits)})


def declared(record: Any) -> dict[str, Option]:
    """The options among the fields of a dataclass."""
    return {f.name: f.metadata["option"] for f in fields(record) if "option" in f.metadata}


def without_defaults(values: Mapping[str, Any], options: Mapping[str, Option]) -> dict[str, Any]:
    """The values, less those of optional options that are at their defaults."""
    defaults = {name: option.default for name, option in options.items() if option.optional}
    return {name: x for name, x in values.items() if name not in defaults or x != defaults[name]}


def filled(record: type[R], values: Mapping[str, Any]) -> R:
    """The dataclass, holding those of `values` that it has fields for."""
    return record(**{name: values[name] for name in record.__dataclass_fields__})  # type: ignore[attr-defined]


def extended(record: type[R], values: Mapping[str, Any]) -> R:
    """The dataclass, with a field for each of `values`: a user's options are not known sooner."""
    return _subclass(record, tuple(values))(**values)  # type: ignore[arg-type]


@cache
def _subclass(record: type, names: tuple[str, ...]) -> type:
    return make_dataclass(record.__name__, names, bases=(record,), frozen=True, kw_only=True)
