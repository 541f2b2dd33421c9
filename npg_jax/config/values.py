"""Single values, typed as text in a file or given from Python. Problems are `ValueError`s."""

import math
import numbers
import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

from npg_jax.config.documents import comma_problem
from npg_jax.errors import quote, suggest
from npg_jax.market.options import Option

MAX_NAME = 100
NOT_TRACEABLE = (
    "decides what code is compiled, so it cannot be traced by jit, grad or vmap. Loop over its "
    "values in Python."
)
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True, repr=False)
class Traced:
    """What a config holds in place of a value of an enclosing `jit`, `grad` or `vmap`."""

    stand_in: float = 0.25
    """The number that is checked and planned with, once it is within the option's limits."""

    def __repr__(self) -> str:
        return "a traced value"


def check(option: Option, value: Any) -> Any:
    """The value as the option holds it."""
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
    number = _number(value)
    if not Decimal(str(option.low)) <= number <= Decimal(str(option.high)):
        low, high = (_plain(bound, option.whole) for bound in (option.low, option.high))
        raise ValueError(f"must be from {low} to {high}, not {str(value)[:40]}.")
    if option.whole and number != number.to_integral_value():
        raise ValueError(f"must be a whole number, not {str(value)[:40]}.")
    return int(number) if option.whole else float(number) + 0.0


def is_code(value: Any) -> bool:
    """Whether it is a user's object, or the place of one, and not a built-in's name."""
    return ":" in value if isinstance(value, str) else value is not None


def _plain(bound: float, whole: bool) -> str:
    return f"{int(bound):,}" if whole else f"{bound:g}"


def _number(value: Any) -> Decimal:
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
        mend = " To sweep a parameter, list its values under `grid`." if several else ""
        raise ValueError(f"must be a finite number, not {quote(value)}.{mend}")
    return number


def flag(value: Any) -> bool:
    if str(value).casefold() not in _FLAGS:
        raise ValueError(f"must be true or false, not {quote(value)}.")
    return _FLAGS[str(value).casefold()]


def name(value: Any) -> str:
    """A user's name for something. Accents are composed, so equal-looking names are equal."""
    text = str(value).strip() if isinstance(value, str | numbers.Real) else ""
    unprintable = any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text)
    if unprintable or not 0 < len(text) <= MAX_NAME:
        raise ValueError(f"must be a line of 1 to {MAX_NAME} characters, not {quote(value)}.")
    return unicodedata.normalize("NFC", text)
