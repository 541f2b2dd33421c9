"""A scenario's key `features`."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from npg_jax.config import values
from npg_jax.config.document import Document, KeyPath
from npg_jax.errors import quote, suggest
from npg_jax.market.features import MOST_FEATURES, Column, Feature
from npg_jax.market.options import Option
from npg_jax.tables import columns, numbers

EFFECT = Option(low=-1e12, high=1e12)
MOST_ROWS = 100_000
_TEXT = Option()
_KINDS = {
    "normal": {"mean": Option(0.0, low=-1e12, high=1e12), "sd": Option(1.0, low=0, high=1e12)},
    "bernoulli": {"share": Option(low=0, high=1)},
    "sine": {"period": Option(low=1, high=1e9)},
    "table": {"file": _TEXT, "column": _TEXT},
}


def grid_key(name: str) -> str:
    return f"features.{name}.effect"


def checked(document: Document, path: KeyPath, given: Any) -> list[dict[str, Any]]:
    """The entries, with their defaults spelt out."""
    if not isinstance(given, list) or not all(isinstance(entry, dict) for entry in given):
        example = "[{name: heat, kind: normal, effect: 2}]"
        raise document.error(path, f"must be a list of mappings, as in {example}.")
    if len(given) > MOST_FEATURES:
        problem = (
            f"has {len(given)} entries, past the limit of {MOST_FEATURES}. Merge or drop some."
        )
        raise document.error(path, problem)
    entries = [_entry(document, (*path, index), entry) for index, entry in enumerate(given)]
    for index, entry in enumerate(entries):
        if entry["name"] in [earlier["name"] for earlier in entries[:index]]:
            raise document.error((*path, index, "name"), "is used twice. Rename one.")
    return entries


def _entry(document: Document, path: KeyPath, given: Mapping[str, Any]) -> dict[str, Any]:
    def value(key: str, option: Option) -> Any:
        with document.blame(*path, key):
            found = given.get(key, option.default)
            if key not in given and found is None:
                raise ValueError("is missing. Add it.")
            if key == "file" and found:
                return str(found)
            return values.name(found) if option is _TEXT else values.check(option, found)

    kinds = Option(choices=tuple(_KINDS))
    known = {"name": _TEXT, "kind": kinds, "effect": EFFECT}
    known |= _KINDS[value("kind", kinds)]
    for key in given.keys() - known.keys():
        raise document.error((*path, key), f"is no key of this kind. {suggest(str(key), known)}")
    entry = {key: value(key, option) for key, option in known.items()}
    if "/" in entry["name"]:
        raise document.error((*path, "name"), "cannot hold a `/`. Rename it.")
    return entry


def load(
    document: Document, path: KeyPath, entries: list[dict[str, Any]], folder: Path
) -> tuple[Feature, ...]:
    by_file: dict[Path, list[int]] = {}
    for index, entry in enumerate(entries):
        if "file" in entry:
            by_file.setdefault((folder / entry["file"]).resolve(), []).append(index)
    plain = ({key: x for key, x in e.items() if key not in _KINDS["table"]} for e in entries)
    features = [Feature(**keys) for keys in plain]
    for first, *others in by_file.values():
        file = folder / entries[first]["file"]
        names = [entries[i]["column"] for i in (first, *others)]
        with document.blame(*path, first, "file"):
            read = _read(document, file, names)
        for index, name in zip((first, *others), names, strict=True):
            digest = hashlib.sha256(read[name].tobytes()).hexdigest()
            features[index] = replace(features[index], column=Column(digest, first, read[name]))
    return tuple(features)


def _read(document: Document, file: Path, names: list[str]) -> dict[str, np.ndarray]:
    """The rows that have a value in every column."""
    names = list(dict.fromkeys(names))
    table = columns.read(file, names)
    numbers.drop_units(table, names)
    read = numbers.parse(table, names)
    is_whole = ~np.isnan(read).any(axis=0)
    if not 0 < is_whole.sum() <= MOST_ROWS or abs(read[:, is_whole]).max() > 1e12:
        raise ValueError(
            f"{file} needs from 1 to {MOST_ROWS:,} rows with a number under 1e+12 in "
            f"{', '.join(map(quote, names))}, and has {is_whole.sum():,} rows."
        )
    document.warnings += [doubt.partition(" If that")[0] for doubt in table.warnings]
    left_out = sum(len(rows) for reason, rows in table.skipped.items() if reason != "blank")
    if left_out := left_out + int((~is_whole).sum()):
        warning = (
            f"{left_out:,} of the rows of {file} lack a feature or hold no data, and are left out."
        )
        document.warnings += [warning] * (warning not in document.warnings)
    return dict(zip(names, np.ascontiguousarray(read[:, is_whole]), strict=True))


def described(features: tuple[Feature, ...]) -> list[list[Any]]:
    """All that results depend on. A table counts by its contents, not by its place."""
    return [
        [
            f.kind,
            f.effect,
            f.mean,
            f.sd,
            f.share,
            f.period,
            f.column and [f.column.digest, f.column.table],
        ]
        for f in features
    ]
