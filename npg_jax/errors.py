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
