"""Saying how two resolved configs differ, where the newer one loses something."""

from collections.abc import Iterator
from typing import Any

from npg_jax.text import quote

_SHARED = ("seed", "trials", "horizon", "price_max", "grid_points", "precision")


def losses(old: dict[str, Any], new: dict[str, Any]) -> str:
    found = list(_losses(old, new))
    if not found:
        own = [p["label"] for p in old["policies"] if "leader" in p or "belief" in p]
        return f"the code of {' or '.join(own) or 'the engine'} has changed"
    return "; ".join(found[:4]) + (f"; and {len(found) - 4} more" if len(found) > 4 else "")


def _losses(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    yield from _changes("", {key: old[key] for key in _SHARED}, {key: new[key] for key in _SHARED})
    if old["save_trials"] and not new["save_trials"]:
        yield "save_trials was true and is now false"
    for key, identity in (("scenarios", "name"), ("policies", "label")):
        now = {entry[identity]: entry for entry in new[key]}
        for entry in old[key]:
            if entry[identity] in now:
                yield from _changes(f"{key}.{entry[identity]}.", entry, now[entry[identity]])
            else:
                yield f"{entry[identity]!r} is no longer among the {key}"
    before, after = old.get("grid", {}), new.get("grid", {})
    for name in before | after:
        if name not in before:
            yield f"grid.{name} is new"
        elif gone := sorted(set(before[name]) - set(after.get(name, []))):
            yield f"grid.{name} no longer has {quote(gone)}"


def _changes(prefix: str, old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    for key in old | new:
        if old.get(key) != new.get(key):
            yield f"{prefix}{key} was {old.get(key, 'unset')} and is now {new.get(key, 'unset')}"
