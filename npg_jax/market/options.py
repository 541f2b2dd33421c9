"""The declaration of a setting that a config can give, with its default, limits and meaning.

A scenario's keys and a policy's options are fields of dataclasses, each declared once by `option`.
Validation, sweeping, a cell's key and the reference in the docs all follow from that declaration.
This module imports nothing heavy, so that a bad config is refused quickly.
"""

from collections import namedtuple
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, make_dataclass
from functools import cache
from typing import Any, Literal, TypeVar

R = TypeVar("R")


@dataclass(frozen=True)
class Option:
    """A setting of a scenario or a policy that a config can give and sweep."""

    default: float | str | None = None
    low: float = -1e30
    high: float = 1e30
    whole: bool = False
    """Whether the value must be a whole number."""
    is_flag: bool = False
    """Whether the value is true or false."""
    is_share: bool = False
    """Whether the value is a share of something, which users may mistake for a percentage."""
    static: bool = False
    """Whether the value fixes shapes or code, so that each value is compiled anew."""
    choices: tuple[str, ...] = ()
    """The words that the value can be, if it is a word."""
    word: str | None = None
    """A word that the value can be in place of a number."""
    takes: str = ""
    """What the value can be, in words for the reference, if the other fields do not say it."""
    takes_code: bool = False
    """Whether a user's own part may be given in place of one of the choices."""
    inherits: str | None = None
    """The name of the setting whose value is this one's default."""
    may_be_none: bool = False
    """Whether a setting that has no default may be left out. Its value is then None."""
    omits_default: bool = False
    """Whether the setting's default stays out of a cell's key and of a stored config."""
    gives_way: bool = False
    """Whether a user's option may have the same name, and then takes the name over."""
    role: Literal["market", "terms"] | None = None
    """Of a scenario's key: "market" if the equilibrium depends on it, and "terms" if it is also a
    payment, which the players are told and `Terms` holds."""
    meaning: str = field(default="", compare=False)
    """One or two full sentences for the reference of config keys."""

    @property
    def is_required(self) -> bool:
        """Whether a config must give the setting."""
        return self.default is None and not self.may_be_none


ADDED_LATER: dict[str, Any] = {"omits_default": True, "gives_way": True}
"""What a new scenario key declares, and a new option of a policy that has been released.

Stored results are then still reused, and a user's option of the same name keeps its meaning.
"""


def option(default: float | str | None = None, **limits: Any) -> Any:
    """Declare a field of a dataclass to be an `Option` with this default and these limits."""
    return field(metadata={"option": Option(default, **limits)})


def declared(record: type) -> dict[str, Option]:
    """Return the options among the fields of a dataclass, by name."""
    return {f.name: f.metadata["option"] for f in fields(record) if "option" in f.metadata}


def without_defaults(values: Mapping[str, R], options: Mapping[str, Option]) -> dict[str, R]:
    """Return the values, except the defaults of the settings that omit theirs."""
    defaults = {name: option.default for name, option in options.items() if option.omits_default}
    return {name: x for name, x in values.items() if name not in defaults or x != defaults[name]}


def filled(record: type[R], values: Mapping[str, object]) -> R:
    """Make an instance of a dataclass from those of the values that it has fields for."""
    names = record.__dataclass_fields__  # type: ignore[attr-defined]
    return record(**{name: values[name] for name in names})


def extended(record: type[R], values: Mapping[str, object]) -> R:
    """Make an instance of a subclass that has a field for every value, such as a user's options."""
    return _subclass(record, tuple(values))(**values)  # type: ignore[arg-type]


@cache
def _subclass(record: type, names: tuple[str, ...]) -> type:
    return make_dataclass(record.__name__, names, bases=(record,), frozen=True, kw_only=True)


def with_fields(record: type, *names: str) -> Any:
    """Make a subclass of a named tuple that has further fields, which may replace its properties.

    The tuple itself keeps its length, so a program that unpacks it by position still works.
    """
    longer = namedtuple(record.__name__, [*record._fields, *names])  # type: ignore[attr-defined,misc]
    return type(record.__name__, (longer, record), {"__slots__": ()})
