"""The errors and warnings that users see, and helpers that word their messages."""

import difflib
from collections.abc import Iterable

LOOK_FOR_NAN = "for a division by zero, or the log or root of a negative."
"""The end of a sentence that says where in a user's code to look for the cause of a NaN."""


class InputError(ValueError):
    """An error in a config, a file or an argument. The message names the cause and the fix.

    The commands print the message alone, and exit with status 2.
    """


class RunError(RuntimeError):
    """The machine failed a run whose input was good, as when the disk fills."""


class Caution(UserWarning):
    """A warning about a result or a setting. The commands print its message without a traceback."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `known`, or lists them if none is near."""
    by_folded = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if near:
        return f"Did you mean {by_folded[near[0]]!r}?"
    names = list(by_folded.values())
    return f"Choose from {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def quote(value: object) -> str:
    """Return a value as a message shows it: in quotes if it is text, and never long."""
    shown = repr(value)
    return shown if len(shown) <= 60 else shown[:57] + "..."


def listing(names: Iterable[str]) -> str:
    """Return the first five distinct names, joined by commas."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:5]) + (" and others" if len(distinct) > 5 else "")


def size(count: float) -> str:
    """Return a number of bytes in readable units, such as "1.5 GB"."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= scale:
            return f"{count / scale:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"
