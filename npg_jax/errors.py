"""Errors whose message is written for the user."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and the mend."""


class RunError(RuntimeError):
    """The machine failed a run whose input was good, as when the disk fills."""


class Caution(UserWarning):
    """A warning that the command line prints as its own."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or lists them if none is near."""
    by_folded = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if near:
        return f"Did you mean {by_folded[near[0]]!r}?"
    names = list(by_folded.values())
    return f"Choose from {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def quote(value: object) -> str:
    """A value as a message shows it: in quotes if it is text, and never long."""
    shown = repr(value)
    return shown if len(shown) <= 60 else shown[:57] + "..."


def listing(names: Iterable[str]) -> str:
    """The first few distinct names."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:5]) + (" and others" if len(distinct) > 5 else "")


def size(count: float) -> str:
    """A number of bytes, for people."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= scale:
            return f"{count / scale:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"
