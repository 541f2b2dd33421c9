"""Putting cells together, from wherever they come, into one dataset."""

import json
import platform
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from npg_jax import __version__
from npg_jax.config.study import Study
from npg_jax.run import equilibria, findings
from npg_jax.run.schedule import recorded_rounds
from npg_jax.store.names import REGRETS, STATISTICS
from npg_jax.store.results import FORMAT_VERSION, GROUPS, Chunk

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "xarray")


def _statistics(study: Study) -> tuple[str, ...]:
    return STATISTICS if study.config.ranked_trials else STATISTICS[:2]


def variable_sizes(study: Study) -> dict[str, dict[str, int]]:
    """The dimensions of each variable within one cell."""
    config = study.config
    curve = {"statistic": len(_statistics(study)), "round": len(recorded_rounds(config.horizon))}
    kinds = dict.fromkeys(cell.rules for cell in study.cells)
    sizes = {name: curve for rules in kinds for name in rules.metric_names}
    regrets = [name for name in REGRETS if name in sizes]
    sizes["equilibrium_profit"] = {}
    shares = {"leader_regret": "lost_share", "follower_regret": "above_choke_share"}
    sizes |= {share: {} for regret, share in shares.items() if regret in regrets}
    sizes |= {f"grouped_{regret}": {"group": min(config.trials, GROUPS)} for regret in regrets}
    if config.save_trials:
        sizes |= {f"final_{regret}": {"trial": config.trials} for regret in regrets}
    return sizes


class Assembly:
    def __init__(self, study: Study):
        self._study, self._sizes = study, variable_sizes(study)
        self._waiting: dict[str, list[int]] = {}
        for index, key in enumerate(study.keys):
            self._waiting.setdefault(key, []).append(index)
        self._failures = np.full(len(study.cells), "", object)
        self._arrays = {
            name: np.full((len(study.cells), *sizes.values()), np.nan, study.config.precision)
            for name, sizes in self._sizes.items()
        }

    @property
    def missing(self) -> list[str]:
        return list(self._waiting)

    def add(self, chunk: Chunk) -> None:
        """Take the cells that are still missing, if the chunk holds all that is wanted of them."""
        if not chunk.contents.covers(self._study.contents):
            return
        pairs = [
            (target, source)
            for source, key in enumerate(chunk.keys)
            for target in self._waiting.pop(key, [])
        ]
        if pairs:
            targets, sources = map(list, zip(*pairs, strict=True))
            if "failure" in chunk.variables:
                self._failures[targets] = chunk.variables["failure"][sources]
            for name in self._arrays.keys() & chunk.variables.keys():
                wanted = (
                    slice(None),
                    *map(slice, self._sizes[name].values()),
                )  # Not spare quartiles.
                self._arrays[name][targets] = chunk.variables[name][wanted][sources]

    def dataset(self, **provenance: str) -> xr.Dataset:
        study, cells = self._study, self._study.coordinates
        shape = tuple(map(len, cells.values()))
        variables: dict[str, Any] = {
            name: ([*cells, *sizes], self._arrays[name].reshape(*shape, *sizes.values()))
            for name, sizes in self._sizes.items()
        }
        variables["cell_key"] = (list(cells), np.reshape(study.keys, shape))
        if self._failures.any():
            variables["failure"] = (list(cells), self._failures.astype(str).reshape(shape))
        rounds = recorded_rounds(study.config.horizon)
        versions = {"npg-jax": __version__} | {name: metadata.version(name) for name in _LIBRARIES}
        results = xr.Dataset(
            variables,
            coords={**cells, "statistic": list(_statistics(study)), "round": rounds.copy()},
            attrs={
                "format_version": FORMAT_VERSION,
                "config": json.dumps(study.resolved, ensure_ascii=False),
                "contents": study.contents.to_text(),
                "own_equilibria": json.dumps(equilibria.of_own_curves(study), ensure_ascii=False),
                "versions": json.dumps({"python": platform.python_version(), **versions}),
                "quantile_trials": study.config.ranked_trials,
                **provenance,
            },
        )
        warnings = [*study.warnings, *findings.warnings(study, results)]
        return results.assign_attrs(warnings=json.dumps(warnings, ensure_ascii=False))
