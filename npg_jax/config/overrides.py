"""Changing one key of a config, as `--set KEY=VALUE` does."""

import re
from typing import Any

from npg_jax.config.document import Document, KeyPath, parse
from npg_jax.errors import InputError, suggest


def apply_text(document: Document, assignment: str) -> None:
    """Apply `KEY=VALUE`, where VALUE is YAML."""
    key, equals, value = assignment.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {assignment}: write KEY=VALUE, as in --set trials=1000.")
    apply(document, key.strip(), parse(value, f"--set {key}").data, "--set")


def apply(document: Document, key: str, value: Any, place: str) -> None:
    """Set a dotted key. List entries go by label, name or index: `scenarios.fig5.sigma`."""
    path: KeyPath = ()
    holder, rest = document.data, key
    while True:
        if isinstance(holder, list):
            step, rest = _entry(holder, rest, f"{place} {key}")
            if isinstance(holder[step], str) and rest:
                holder[step] = {"name": holder[step]}
        elif isinstance(holder, dict):
            is_effect = path == ("grid",) and re.fullmatch(r"features\..+\.effect", rest)
            step, _, rest = (rest, "", "") if is_effect else rest.partition(".")
            if rest and holder.get(step) is None:
                holder[step] = {}
        else:
            raise InputError(f"{place} {key}: {path[-1]} is a single value, with no keys in it.")
        path += (step,)
        if not rest:
            break
        holder = holder[step]
    holder[step] = value
    kept = {at: line for at, line in document.places.items() if at[: len(path)] != path}
    document.places = kept | {path: place}


def _entry(entries: list[Any], rest: str, context: str) -> tuple[Any, str]:
    """The index that the start of `rest` names, and what follows it. A name may hold dots."""
    names = [
        str(entry.get("label") or entry.get("name") if isinstance(entry, dict) else entry)
        for entry in entries
    ]
    by_name = sorted(enumerate(names), key=lambda pair: -len(pair[1]))
    candidates = [*by_name, *((index, str(index)) for index in range(len(entries)))]
    for fold in (str, str.lower):
        for index, name in candidates:
            if fold(f"{rest}.").startswith(fold(f"{name}.")):
                return index, rest[len(name) + 1 :]
    word = rest.partition(".")[0]
    raise InputError(f"{context}: there is no entry {word!r}. {suggest(word, names)}")
