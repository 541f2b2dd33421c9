"""Explaining why the results in a folder do not match the config that is about to run.

A sweep refuses to replace stored results that it would not reproduce. The functions here compare
the stored config with the new one, and put the reason for that refusal into words.
"""

from collections.abc import Iterator
from typing import Any

from npg_jax.errors import quote
from npg_jax.market.scenario import kind_of
from npg_jax.store.names import (
    FROM_PYTHON,
    ROLES,
    StoredConfig,
    drift_of,
    noise_of,
    point_label,
    scenario_grid,
)


def describe_losses(old: StoredConfig, new: StoredConfig) -> str:
    """Say why running the `new` config would lose results that the `old` one stored.

    If the configs show no reason, then some code or a table must have changed.
    """
    if found := list(differences(old, new)):
        return "; ".join(found[:4]) + (f"; and {len(found) - 4} more" if len(found) > 4 else "")
    features = [feature for entry in old["scenarios"] for feature in entry.get("features", [])]
    noises = [*map(noise_of, old["scenarios"]), *scenario_grid(old).get("noise", [])]
    tables = sorted({x["file"] for x in features + noises if isinstance(x, dict) and "file" in x})
    if owners := own_code(old):
        suspects = " or ".join([*owners, *tables])
        return f"the code of {suspects} has changed, or something that it reads has"
    return f"{' or '.join(tables) or 'the code of the engine'} has changed"


def differences(old: StoredConfig, new: StoredConfig) -> Iterator[str]:
    """Yield a phrase for each change from the `old` config to the `new` that can lose results.

    A change that only adds to the results, such as a further policy, is not among them. A key
    that has no rule of its own here is compared by its value, so a new key needs no mention.
    """
    for key in old | new:
        before, after = old.get(key, {}), new.get(key, {})
        match key:
            case "block_size" | "figures" | "tolerance":
                pass  # These take nothing away from what is stored.
            case "trials" if after > before:
                pass
            case "save_trials":
                if before and not after:
                    yield "save_trials was true and is now false"
            case "scenarios" | "policies":
                yield from _entry_changes(key, before, after)
            case "extra_metrics":
                for name in before.keys() - after.keys():
                    yield f"{name!r} is no longer among the extra_metrics"
            case "grid":
                for name in before | after:
                    if name not in before:
                        yield f"grid.{name} is new"
                    elif gone := sorted(_labels(before, name) - _labels(after, name)):
                        yield f"grid.{name} no longer has {quote(gone)}"
            case _:
                yield from _value_change(key, old, new)


def _labels(grid: StoredConfig, name: str) -> set[Any]:
    return {*map(point_label, grid.get(name, []))}


def _entry_changes(key: str, old: list[StoredConfig], new: list[StoredConfig]) -> Iterator[str]:
    """Compare the scenarios or the policies of two configs, pairing them by name or label."""
    name_key = "label" if key == "policies" else "name"
    new_by_name = {entry[name_key]: entry for entry in new}
    for entry in old:
        name = entry[name_key]
        if name in new_by_name:
            for option in entry | new_by_name[name]:
                yield from _value_change(option, entry, new_by_name[name], f"{key}.{name}.")
        else:
            yield f"{name!r} is no longer among the {key}"


def _value_change(key: str, old: StoredConfig, new: StoredConfig, path: str = "") -> Iterator[str]:
    if old.get(key) != new.get(key):
        yield f"{path}{key} was {old.get(key, 'unset')} and is now {new.get(key, 'unset')}"


def own_code(config: StoredConfig) -> list[str]:
    """Return the names of the policies, scenarios and metrics that hold a user's code."""
    swept = scenario_grid(config).get("demand", [])
    parts = [part for role in ROLES for part in config.get("grid", {}).get(role, [])]
    return [
        *(
            p["label"]
            for p in config["policies"]
            if any(map(_is_code, [*map(p.get, ROLES), *parts]))
        ),
        *(s["name"] for s in config["scenarios"] if any(map(_is_code, [*_kinds(s), *swept]))),
        *config.get("extra_metrics", {}),
    ]


def _kinds(scenario: StoredConfig) -> list[object]:
    """Return the names of a scenario's demand curve, its noise and the changes of its drift."""
    return [scenario.get("demand", ""), *map(kind_of, [noise_of(scenario), *drift_of(scenario)])]


def _is_code(value: object) -> bool:
    if isinstance(value, list):  # It has a follower for each retailer.
        return any(map(_is_code, value))
    return isinstance(value, str) and (":" in value or value == FROM_PYTHON)
