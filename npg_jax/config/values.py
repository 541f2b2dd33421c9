"""Checking values, and mappings of them, against the `Option`s that declare them.

This is the only validator of a config, whose values are text if they come from YAML and any object
if they come from Python. A bad value raises a `ValueError` that does not name its key, and the
caller adds the key with `documents.blame`. The module imports neither NumPy nor JAX.
"""

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

from npg_jax.config.documents import ConfigValue, InvalidKeyError, blame, comma_problem
from npg_jax.errors import quote, suggest
from npg_jax.market.options import Option

MAX_NAME = 100
MISSING = "is missing. Add it."
NOT_TRACEABLE = (
    "decides what code is compiled, so it cannot be traced by jit, grad or vmap. Loop over its "
    "values in Python."
)
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class ConfigKey(Option):
    """An `Option` that may hold text, a list or a mapping, or be left out without a default."""

    read: Callable[[ConfigValue], object] | None = None
    """The function that checks a value and returns it, in place of the usual limits."""
    when_absent: str = ""
    """What holds if the key is left out, in words. A key with this text is never required."""


@dataclass(frozen=True, repr=False)
class Traced:
    """What a config holds in place of a value of an enclosing `jit`, `grad` or `vmap`."""

    stand_in: float = 0.25
    """The number that is checked and planned with, once it is within the option's limits."""

    def __repr__(self) -> str:
        return "a traced value"


def check_mapping(
    given: Mapping[str, object], declared: Mapping[str, Option], unknown: str = "unknown key."
) -> dict[str, ConfigValue]:
    """Check every key of a mapping against its declaration, and fill in the defaults.

    Args:
        given: The mapping as the user wrote it.
        declared: The keys that the mapping may have.
        unknown: The sentence that refuses any other key.

    Returns:
        The checked values, in the order of `declared`.

    Raises:
        InvalidKeyError: For the first bad key. A misspelt key is reported before a missing one.
    """
    for key in given:
        if key not in declared:
            raise InvalidKeyError((key,), f"{unknown} {suggest(str(key), declared)}")
    return {
        key: check_key(given, key, option)
        for key, option in declared.items()
        if key in given or not (isinstance(option, ConfigKey) and option.when_absent)
    }


def check_key(given: Mapping[str, object], key: str, option: Option) -> ConfigValue:
    """Return the checked value of one key of a mapping, or its default if it is left out."""
    with blame(key):
        if key in given:
            return check(option, given[key])
        if option.is_required:
            raise ValueError(MISSING)
        return option.default


def check(option: Option, value: object) -> ConfigValue:
    """Return the value in the type that the option holds, or raise a `ValueError`."""
    if isinstance(option, ConfigKey) and option.read:
        return option.read(value)
    if value is None:
        raise ValueError("has no value. Give it one.")
    if isinstance(value, Traced):
        if option.static or option.is_flag or option.choices or option.word:
            raise ValueError(NOT_TRACEABLE)
        allowed = min(max(value.stand_in, option.low), option.high)
        return math.ceil(allowed) if option.whole else float(allowed)
    if option.takes_code and is_code(value):
        return value.strip() if isinstance(value, str) else value
    if option.word and str(value).strip().casefold() == option.word:
        return option.word
    if option.is_flag:
        return flag(value)
    if option.choices:
        word = str(value).strip().casefold()
        if word not in option.choices:
            raise ValueError(f"{quote(value)} is unknown. {suggest(word, option.choices)}")
        return word
    try:
        number = _number(value)
        if not Decimal(str(option.low)) <= number <= Decimal(str(option.high)):
            raise ValueError(f"must be {limits(option)}, not {str(value)[:40]}.")
    except ValueError as error:
        if not option.is_share:
            raise
        raise ValueError(f"{error} It is a share, such as 0.08 for 8%.") from None
    if option.whole and number != number.to_integral_value():
        raise ValueError(f"must be a whole number, not {str(value)[:40]}.")
    return int(number) if option.whole else float(number) + 0.0  # The sum turns -0.0 into 0.0.


def limits(option: Option) -> str:
    """Describe the range of a numeric option, as in "from 2 to 2,000"."""
    if option.whole:
        return f"from {int(option.low):,} to {int(option.high):,}"
    return f"from {option.low:g} to {option.high:g}"


def is_code(value: object) -> bool:
    """Tell whether a value is a user's object or `file.py:name`, and not a built-in's name."""
    return ":" in value if isinstance(value, str) else value is not None


def flag(value: object) -> bool:
    """Read true, yes, on, false, no or off, in either case."""
    if str(value).casefold() not in _FLAGS:
        raise ValueError(f"must be true or false, not {quote(value)}.")
    return _FLAGS[str(value).casefold()]


def name(value: object) -> str:
    """Read a user's name for something. Accents are composed, so names that look equal are."""
    text = str(value).strip() if isinstance(value, str | numbers.Real) else ""
    unprintable = any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text)
    if unprintable or not 0 < len(text) <= MAX_NAME:
        raise ValueError(f"must be a line of 1 to {MAX_NAME} characters, not {quote(value)}.")
    return unicodedata.normalize("NFC", text)


def name_key(meaning: str) -> ConfigKey:
    """Declare a required key whose value is a name."""
    return ConfigKey(read=name, takes=f"text of up to {MAX_NAME} characters", meaning=meaning)


def file_key(meaning: str) -> ConfigKey:
    """Declare a required key whose value is the path of a file."""
    return ConfigKey(
        read=lambda file: str(file) if file else name(file),
        takes="a path from the config's folder",
        meaning=meaning,
    )


def _number(value: ConfigValue) -> Decimal:
    """Read a finite number exactly, so that a seed near 2⁶⁴ keeps every digit."""
    if isinstance(value, str) and re.search(r"\d,\d", value):
        raise ValueError(comma_problem(value))
    if getattr(value, "shape", None) == ():
        try:
            value = value.item()
        except TypeError:  # JAX raises this for a traced value.
            raise ValueError("must be a plain number here, and cannot be traced.") from None
    try:
        is_number = isinstance(value, str | numbers.Real) and not isinstance(value, bool)
        number = Decimal(str(value).replace("−", "-") if is_number else "NaN")
    except InvalidOperation:
        number = Decimal("NaN")
    if not number.is_finite():
        several = isinstance(value, list | tuple | dict)
        advice = " To sweep a parameter, list its values under `grid`." if several else ""
        raise ValueError(f"must be a finite number, not {quote(value)}.{advice}")
    return number
