"""The results of a study as one xarray dataset: the step from statistics to the store.

Finished cells come from a worker, a checkpoint or an earlier run's results, in any order. The
dataset also carries what a report needs without the user's code: the config, the equilibria of the
user's own markets, and warnings about what the sweep has found.
"""

import json
import platform
from collections.abc import Iterator
from importlib import metadata

import numpy as np
import xarray as xr

from npg_jax import __version__
from npg_jax.config.study import Cell, Study
from npg_jax.errors import listing
from npg_jax.market.equilibrium import solve
from npg_jax.market.features import level_range
from npg_jax.run.jobs import recorded_rounds
from npg_jax.store.names import REGRETS, STATISTICS
from npg_jax.store.results import (
    FORMAT_VERSION,
    GROUPS,
    LOST_SHARE_LIMIT,
    Chunk,
    cell_names,
    evenly_sampled,
    failed,
)

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "xarray")
_SHORTEST_JUDGED = 500  # Rounds. Before that a sound learner may still be exploring.
_MOST_ABOVE_CHOKE = 0.005  # A larger share of rounds above the choke price is warned of.


class DatasetBuilder:
    """Collects a study's finished cells, and makes the dataset of results from them."""

    def __init__(self, study: Study):
        self._study = study
        self._sizes = variable_sizes(study)
        self._waiting: dict[str, list[int]] = {}  # Cells that play alike share a key.
        for index, key in enumerate(study.keys):
            self._waiting.setdefault(key, []).append(index)
        self._failures = np.full(len(study.cells), "", object)
        self._arrays = {
            name: np.full((len(study.cells), *sizes.values()), np.nan, study.config.precision)
            for name, sizes in self._sizes.items()
        }

    @property
    def missing(self) -> list[str]:
        """The keys of the cells that have not been added yet."""
        return list(self._waiting)

    def add(self, chunk: Chunk) -> None:
        """Take the chunk's cells that are still missing, if it holds all that the study records."""
        if not chunk.contents.covers(self._study.contents):
            return
        source_of = {
            target: source
            for source, key in enumerate(chunk.keys)
            for target in self._waiting.pop(key, [])
        }
        if not source_of:
            return
        targets, sources = list(source_of), list(source_of.values())
        if "failure" in chunk.variables:
            self._failures[targets] = chunk.variables["failure"][sources]
        for name in self._arrays.keys() & chunk.variables.keys():
            # A stored chunk may have quartiles that this study does not want.
            wanted = (slice(None), *map(slice, self._sizes[name].values()))
            self._arrays[name][targets] = chunk.variables[name][wanted][sources]

    def dataset(self, **provenance: str) -> xr.Dataset:
        """The results, with `provenance` as further attributes."""
        study, coordinates = self._study, self._study.coordinates
        shape = tuple(map(len, coordinates.values()))
        variables = {
            name: ([*coordinates, *sizes], self._arrays[name].reshape(*shape, *sizes.values()))
            for name, sizes in self._sizes.items()
        }
        variables["cell_key"] = (list(coordinates), np.reshape(study.keys, shape))
        if self._failures.any():
            variables["failure"] = (list(coordinates), self._failures.astype(str).reshape(shape))
        rounds = recorded_rounds(study.config.horizon)
        versions = {"npg-jax": __version__} | {name: metadata.version(name) for name in _LIBRARIES}
        results = xr.Dataset(
            variables,
            coords={**coordinates, "statistic": _statistics(study), "round": rounds.copy()},
            attrs={
                "format_version": FORMAT_VERSION,
                "config": json.dumps(study.resolved, ensure_ascii=False),
                "contents": study.contents.to_text(),
                "own_equilibria": json.dumps(_own_equilibria(study), ensure_ascii=False),
                "versions": json.dumps({"python": platform.python_version(), **versions}),
                "quantile_trials": study.config.ranked_trials,
                **provenance,
            },
        )
        warnings = [*study.warnings, *_warnings_about(study, results)]
        return results.assign_attrs(warnings=json.dumps(warnings, ensure_ascii=False))


def variable_sizes(study: Study) -> dict[str, dict[str, int]]:
    """For each numeric variable of the results, the size of each dimension within one cell."""
    config = study.config
    curve = {"statistic": len(_statistics(study)), "round": len(recorded_rounds(config.horizon))}
    structures = dict.fromkeys(cell.structure for cell in study.cells)
    sizes = {name: curve for structure in structures for name in structure.metric_names}
    regrets = [name for name in REGRETS if name in sizes]
    sizes["equilibrium_profit"] = {}
    shares = {"leader_regret": "lost_share", "follower_regret": "above_choke_share"}
    sizes |= {share: {} for regret, share in shares.items() if regret in regrets}
    sizes |= {f"grouped_{regret}": {"group": min(config.trials, GROUPS)} for regret in regrets}
    if config.save_trials:
        sizes |= {f"final_{regret}": {"trial": config.trials} for regret in regrets}
    return sizes


def _statistics(study: Study) -> list[str]:
    return list(STATISTICS if study.config.ranked_trials else STATISTICS[:2])


def _own_equilibria(study: Study) -> list[dict[str, object]]:
    """Solve the markets that need a user's code or tables, with any features at their means."""
    cells = {
        (cell.scenario, cell.values.scenario.demand, cell.values.scenario.market_key): cell
        for cell in study.cells
        if cell.demand_code or cell.values.scenario.features
    }
    equilibria: list[dict[str, object]] = []
    for cell in evenly_sampled(list(cells.values())):
        scenario = cell.values.scenario
        level = scenario.theta0 + level_range(scenario.features)[0]
        market = scenario.keys | {"theta0": level, "sigma_known": True, "observe": "demand"}
        solved = solve(*cell.structure.market.on_host([scenario]))
        equilibria.append({"name": cell.scenario, "market": market, "solved": solved})
    return equilibria


def _warnings_about(study: Study, results: xr.Dataset) -> Iterator[str]:
    """Warn of lost trials, of prices above the choke price, and of cells that failed."""
    names = np.array(cell_names(results))

    def worst(variable: str, limit: float) -> str:
        """A list of the cells in which a share is above the limit, worst first."""
        shares = results[variable].values.ravel() if variable in results else np.zeros(0)
        order = [index for index in np.argsort(-shares) if shares[index] > limit]
        return listing(f"{names[index]} ({100 * shares[index]:.3g}%)" for index in order)

    if study.config.horizon >= _SHORTEST_JUDGED and (
        cells := worst("lost_share", LOST_SHARE_LIMIT)
    ):
        yield (
            f"Trials were lost in {cells}: at the end they still cost the leader over a quarter "
            "of her profit, and they drive the means. In a noisy market try `opening: careful`, "
            "a `history`, or a lower price_max. A slow learner needs a longer horizon."
            + _censoring_advice(study.cells, results["lost_share"].values.ravel())
        )
    if cells := worst("above_choke_share", _MOST_ABOVE_CHOKE):
        yield (
            f"The retailer beat his benchmark by pricing above the choke price, where noise still "
            f"sells, in this share of rounds: {cells}. So follower_regret is too low there, and "
            "can be negative. Compare follower_reward, or try `opening: careful`."
        )
    if "lost_share" in results and (results["lost_share"].isnull() & ~failed(results)).any():
        yield "Cells from an earlier release have no lost_share. A new folder would give them one."
    if "failure" in results:
        first_cause = next(filter(None, results["failure"].values.flat))
        cells = listing(names[failed(results).values.ravel()])
        yield f"These cells failed, and have no numbers: {cells}. {first_cause}"


def _censoring_advice(cells: list[Cell], lost_shares: np.ndarray) -> str:
    """A further sentence if a lost cell ignores censoring, which no opening or horizon mends."""
    is_ignored = any(
        share > LOST_SHARE_LIMIT
        and cell.values.scenario.observe == "sales"
        and cell.structure.policy.choice("censoring", cell.values.options) == "ignore"
        for cell, share in zip(cells, lost_shares, strict=True)
    )
    advice = " None of these mends `censoring: ignore`, which sinks with time: use `tobit`."
    return advice if is_ignored else ""
