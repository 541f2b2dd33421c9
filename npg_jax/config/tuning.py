"""The configs of a tuning: one whose grid holds a policy's candidates, and one of the winners.

An entry of `policies` may have `tune`, which gives candidates as a grid gives values. Each config
made here is an ordinary one without that key, so ordinary sweeps play them. `api/tuning.py` runs
those sweeps and chooses the winners.
"""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from npg_jax.config import documents, policies
from npg_jax.config.documents import ConfigValue, InvalidKeyError, blame
from npg_jax.config.grid import Grid, count_points
from npg_jax.config.references import references
from npg_jax.config.schema import ConfigEntry, LoadedConfig, checked
from npg_jax.errors import InputError, suggest
from npg_jax.market.options import Option
from npg_jax.market.scenario import KEYS
from npg_jax.store.names import OF_SCENARIO, ROLES

Choice: TypeAlias = dict[str, ConfigValue]
"""A value for each tuned option of one policy."""


class Candidates:
    """The checked key `tune` of one entry of `policies`.

    Attributes:
        index: The entry's place in `policies`.
        label: The policy's label.
        axes: The values of each tuned option. Every combination is a candidate.
    """

    def __init__(self, loaded: LoadedConfig, index: int):
        entry, grid = loaded.config.policies[index], loaded.config.grid
        given = entry.keys["tune"]
        try:
            count_points(given)
            parts = policies.swept_parts(given)
            untuned = entry._replace(keys=_without_tune(entry.keys))
            variants = policies.variants(untuned, index, loaded.folder, parts).values()
            options = [pair for variant in variants for pair in variant.policy.options.items()]
            self._options: dict[str, Option] = {"kappa": KEYS["kappa"], **dict(options)}
            self.label, self.index = next(iter(variants)).label, index
            for key in given:
                with blame("grid", key):
                    if key not in [*self._options, *parts]:
                        hint = suggest(str(key), [*self._options, *ROLES])
                        raise ValueError(f"is no option of {self.label}. {hint}")
                    if key in grid or (key == "kappa" and OF_SCENARIO + key in grid):
                        raise ValueError("is swept by `grid` too. Keep one of the two.")
            of_parts = {role: policies.part_key(role) for role in parts}
            self.axes = Grid(given, [("kappa", KEYS["kappa"])], options, of_parts).axes
        except InvalidKeyError as fault:  # The checks are those of a grid, and speak of one.
            place = ("policies", index, "tune", *fault.path[1:])
            raise InvalidKeyError(
                place if fault.path[0] == "grid" else fault.path, fault.problem
            ) from None
        if not self.axes:
            problem = "is empty. Give candidates, as in {kappa: [0.1, 1]}."
            raise InvalidKeyError(("policies", index, "tune"), problem)

    def at_edges(self, choice: Choice) -> list[str]:
        """Name the options whose chosen number ends its candidates, though the option can go on."""
        return [
            key
            for key, points in self.axes.items()
            if len(points) > 1
            and not isinstance(choice[key], str | bool)
            and choice[key]
            in {min(points), max(points)} - {self._options[key].low, self._options[key].high}
        ]


def all_candidates(loaded: LoadedConfig) -> list[Candidates]:
    """Check the key `tune` of each policy that has one, or refuse a config in which none has."""
    tuned = [i for i, x in enumerate(loaded.config.policies) if x.keys != _without_tune(x.keys)]
    for index, entry in enumerate(loaded.config.policies):
        if isinstance(entry.keys.get("tune"), list):
            with loaded.document.locating_faults(), blame("policies", index, "tune"):
                raise ValueError("must be a mapping, as in {kappa: [0.1, 1]}.")
    if not tuned:
        raise InputError(
            f"{loaded.document.source}: no policy has anything to tune. Give one candidates, as in "
            "{name: lnpg, tune: {kappa: [0.1, 0.3, 1]}}."
        )
    with loaded.document.locating_faults():
        return [Candidates(loaded, index) for index in tuned]


def of_candidates(loaded: LoadedConfig, candidates: Candidates, metric: str) -> LoadedConfig:
    """Return the config in which one policy plays all its candidates, and keeps only means."""
    config = loaded.config
    entry = _as_data(config.policies[candidates.index], {})
    if "kappa" in candidates.axes:  # The grid sweeps the scenarios' κ, which this would override.
        entry.pop("kappa", None)
    needed = [metric, "leader_regret"] if config.tolerance else [metric]
    changes = {
        "policies": [entry],
        "grid": {**config.grid, **candidates.axes},
        "metrics": list(dict.fromkeys(needed)),
        "quantile_trials": 0,
        "save_trials": False,
    }
    return _changed(loaded, changes)


def of_winners(
    loaded: LoadedConfig, choices: Mapping[int, Choice], metrics: list[str] | None
) -> LoadedConfig:
    """Return the config in which each policy has its chosen options, with the next seed.

    Args:
        loaded: The config that has `tune`.
        choices: The choice for each tuned policy, by its place in `policies`.
        metrics: The metrics to record, or None to keep the config's.
    """
    entries = enumerate(loaded.config.policies)
    changes: dict[str, object] = {
        "policies": [_as_data(entry, choices.get(index, {})) for index, entry in entries],
        "seed": (loaded.config.seed + 1) % 2**64,
    }
    return _changed(loaded, changes | ({"metrics": metrics} if metrics else {}))


def moved(loaded: LoadedConfig, folder: Path) -> LoadedConfig:
    """Return the same config, with the paths that it needs if it is saved in another folder."""
    data = documents.copied(loaded.document.data)
    document = replace(loaded.document, data=data)
    for reference in list(references(data)):
        if (file := reference.file_in(loaded.folder)).is_file():  # Or it is an installed module.
            path = str(file.resolve())
            with contextlib.suppress(ValueError):  # Windows has no path between two drives.
                path = os.path.relpath(path, folder.resolve())
            *holder, last = reference.place
            document.value_at(tuple(holder))[last] = reference.naming(Path(path).as_posix())
    return checked(document, folder)


def _without_tune(keys: Mapping[str, ConfigValue]) -> dict[str, ConfigValue]:
    """Copy an entry's keys but for its candidates. A number under `tune` is a user's option."""
    return {key: x for key, x in keys.items() if not (key == "tune" and isinstance(x, Mapping))}


def _as_data(entry: ConfigEntry, choice: Choice) -> dict[str, ConfigValue]:
    """Write an entry as a config has it, with a choice in place of its candidates."""
    if choice.keys() & {*ROLES}:
        entry = policies.with_base(entry)
    return {"name": entry.name, "label": entry.label, **_without_tune(entry.keys), **choice}


def _changed(loaded: LoadedConfig, changes: Mapping[str, object]) -> LoadedConfig:
    data = documents.copied({**loaded.document.data, **changes})
    return checked(replace(loaded.document, data=data, warnings=[], changes=[]), loaded.folder)
