"""Checking whether stored cells that used a user's code can be reused, by replaying trials.

A cell's key covers the source of that code, but not a file that the code reads or a model that it
calls. The stored digest of the traced program usually shows whether those have changed. Only a
replay shows it after an upgrade, or for a callback that the first rounds do not use. A few trials
are played again, and their final regrets are compared with the stored means of their groups.
`output` asks for this before a sweep begins.
"""

import itertools
from collections.abc import Iterable, Sequence
from functools import cache
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from npg_jax.config.study import Cell, Study
from npg_jax.engine.devices import Devices
from npg_jax.engine.rules import Rules
from npg_jax.run.batch import play_row
from npg_jax.run.statistics import rankable_among
from npg_jax.store.differences import differences
from npg_jax.store.results import CHUNK_TRIALS, GROUPS, Chunk

OUTDATED = "outdated"
"""The key that a stored cell is given if the user's present code would play it differently."""

_REPLAYED_GROUPS = 16
_MOST_TRIALS = 8000  # Replayed of one cell, unless a single group has more.
_MOST_CELLS = 32  # Replayed of the cells that share a kernel.
_ROUNDING = 1e-4  # The relative difference that rounding can explain.


class _StoredCell(NamedTuple):
    """A cell of the study, with what an earlier run stored of it."""

    cell: Cell
    trials: int
    group_means: dict[str, np.ndarray]
    """For each regret, the mean final value in each group of the stored trials."""


def outdated_keys(study: Study, devices: Devices, chunks: Iterable[Chunk]) -> dict[str, str]:
    """Map to `OUTDATED` the key of each stored cell that the user's code no longer plays alike."""
    cells_at = cache(lambda trials: dict(zip(study.keys_at(trials), study.cells, strict=True)))
    doubted: dict[Rules, dict[str, _StoredCell]] = {}
    outdated = set()
    for chunk in chunks if study.inspections else ():
        for row, (key, trials) in enumerate(zip(chunk.keys, chunk.trials, strict=True)):
            cell = cells_at(trials).get(key)
            if not cell or not (code := study.inspections.get(cell.rules)):
                continue
            has_same_trace = chunk.contents.traces.get(code.name) == code.digest
            stored = _stored_cell(chunk, row, cell)
            # A replay compares only built-in totals, so it cannot vouch for a user's own metric.
            is_replay_enough = stored.group_means and not chunk.contents.extra_metrics
            # A replay could miss a small change to an agent's weights, which its trace shows.
            is_replay_enough = is_replay_enough and not code.has_agent
            if (code.has_callbacks or code.has_agent) and not (has_same_trace or is_replay_enough):
                outdated.add(key)
            elif stored.group_means and (code.has_callbacks or not has_same_trace):
                doubted.setdefault(cell.rules, {})[key] = stored
    for rules, by_key in doubted.items():
        sample = list(by_key.values())[:: ceil(len(by_key) / _MOST_CELLS)]
        is_strict = study.inspections[rules].has_callbacks
        if not all(_replays_alike(study, devices, stored, is_strict) for stored in sample):
            outdated |= by_key.keys()
    return dict.fromkeys(outdated, OUTDATED)


def first_release_keys(
    study: Study,
    devices: Devices,
    config: dict[str, Any],
    keys: Sequence[str],
    chunks: Iterable[Chunk],
) -> dict[str, str]:
    """Map release 0.1.0's keys for users' policies to current keys, where the cells replay alike.

    The old keys depended on the round as that release traced it, so they cannot be worked out
    again. A cell is matched by its scenario, its policy and its point of the grid instead.

    Args:
        study: The study that is about to be run.
        devices: Where to replay trials.
        config: The stored config. Nothing is matched unless the study keeps all of it.
        keys: The stored keys of all of that config's cells, in order.
        chunks: The stored cells that are finished.
    """
    if any(differences(config, study.resolved)):
        return {}
    grid = config.get("grid", {})
    scenarios = [scenario["name"] for scenario in config["scenarios"]]
    policies = [policy["label"] for policy in config["policies"]]
    current = {at: index for index, at in enumerate(itertools.product(*study.coordinates.values()))}
    index_of = {}
    stored_cells = itertools.product(scenarios, policies, *grid.values())
    for key, (scenario, policy, *values) in zip(keys, stored_cells, strict=True):
        point = dict(zip(grid, values, strict=True))
        index_of[key] = current[scenario, policy, *(point[name] for name in study.axes)]
    matched = {}
    for chunk in chunks:
        for row, key in enumerate(chunk.keys):
            if key in index_of and study.owners(cell := study.cells[index_of[key]]):
                stored = _stored_cell(chunk, row, cell)
                if _replays_alike(study, devices, stored, is_strict=True):
                    matched[key] = study.keys_at(stored.trials)[index_of[key]]
    return matched


def _stored_cell(chunk: Chunk, row: int, cell: Cell) -> _StoredCell:
    own = chunk.contents.extra_metrics  # An earlier release stored no groups of these.
    names = [name for name in rankable_among(cell.rules) if name not in own]
    found = {name: chunk.variables.get(f"grouped_{name}") for name in names}
    means = {name: groups[row] for name, groups in found.items() if groups is not None}
    return _StoredCell(cell, int(chunk.variables[CHUNK_TRIALS][row]), means)


def _replays_alike(study: Study, devices: Devices, stored: _StoredCell, is_strict: bool) -> bool:
    """Whether the first groups of a cell's trials end with the regrets that are stored.

    Most groups must agree to rounding, and not all, because another CPU can tip a trial to the next
    grid price. In some users' policies that happens to every trial. So unless the test `is_strict`,
    groups also pass if they differ by no more than chance.
    """
    cell, per_group = stored.cell, ceil(stored.trials / GROUPS)
    groups = min(stored.trials, _REPLAYED_GROUPS, max(_MOST_TRIALS // per_group, 1))
    expected = np.array([means[:groups] for means in stored.group_means.values()], float)
    if np.isnan(expected).any():  # The cell failed, perhaps in a trial that is not replayed.
        return True
    trials = np.arange(groups) + GROUPS * np.arange(per_group)[:, None]
    last_round = np.array([study.config.horizon], np.int32)
    (finals,) = play_row(devices, study, cell, trials.ravel(), [last_round])
    found = np.array([finals[name].reshape(trials.shape) for name in stored.group_means], float)
    gaps = found.mean(axis=1, where=trials < stored.trials) - expected
    if np.median(abs(gaps).max(0) - _ROUNDING * abs(expected).max(0)) <= 0:
        return True
    if is_strict or groups < _REPLAYED_GROUPS // 2:
        return False
    chance = stdtrit(groups - 1, 1 - 1e-5) * gaps.std(axis=1, ddof=1) / np.sqrt(groups)
    return bool((abs(gaps.mean(axis=1)) <= chance + _ROUNDING * abs(expected).mean(axis=1)).all())
