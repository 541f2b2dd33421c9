"""Saying how two resolved configs differ, where the newer one loses something."""

from collections.abc import Iterator
from typing import Any

from npg_jax.errors import quote
from npg_jax.store.names import FROM_PYTHON, ROLES

_SHARED = ("seed", "trials", "horizon", "price_max", "grid_points", "precision")


def own_code(config: dict[str, Any]) -> list[str]:
    """The names of the policies, scenarios and metrics that hold a user's code."""
    swept = config.get("grid", {}).get("demand", [])
    return [
        *(p["label"] for p in config["policies"] if any(_is_code(p.get(role)) for role in ROLES)),
        *(s["name"] for s in config["scenarios"] if any(map(_is_code, [s["demand"], *swept]))),
        *config.get("extra_metrics", {}),
    ]


def _is_code(value: Any) -> bool:
    return isinstance(value, str) and (":" in value or value == FROM_PYTHON)


def losses(old: dict[str, Any], new: dict[str, Any]) -> str:
    found = list(differences(old, new))
    if not found:
        causes = [f"the code of {' or '.join(own_code(old))}"] * bool(own_code(old))
        tables = {f["file"] for s in old["scenarios"] for f in s.get("features", []) if "file" in f}
        changed = " or ".join([*causes, *sorted(tables)]) or "the code of the engine"
        return f"{changed} has changed" + ", or something that it reads has" * bool(causes)
    return "; ".join(found[:4]) + (f"; and {len(found) - 4} more" if len(found) > 4 else "")


def differences(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    yield from _changes("", {key: old[key] for key in _SHARED}, {key: new[key] for key in _SHARED})
    if old["save_trials"] and not new["save_trials"]:
        yield "save_trials was true and is now false"
    for key in ("metrics", "quantile_trials"):
        yield from _changes("", {key: old.get(key, "unset")}, {key: new.get(key, "unset")})
    for key, identity in (("scenarios", "name"), ("policies", "label")):
        now = {entry[identity]: entry for entry in new[key]}
        for entry in old[key]:
            if entry[identity] in now:
                yield from _changes(f"{key}.{entry[identity]}.", entry, now[entry[identity]])
            else:
                yield f"{entry[identity]!r} is no longer among the {key}"
    for name in old.get("extra_metrics", {}).keys() - new.get("extra_metrics", {}).keys():
        yield f"{name!r} is no longer among the extra_metrics"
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
