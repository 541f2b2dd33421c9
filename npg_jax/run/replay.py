"""Deciding which stored cells a user's code would play again as they are stored.

A cell's key covers the source of that code, but not a file that the code reads or a model that it
calls. Where a stored inspection cannot show that those are unchanged, a few trials are replayed,
and their final regrets are compared with the stored means of their groups.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from scipy.special import stdtrit

from npg_jax.config.study import Cell, Study
from npg_jax.engine.devices import Devices
from npg_jax.engine.game import GameStructure, stack_games
from npg_jax.engine.kernel import kernel
from npg_jax.run.jobs import VECTOR
from npg_jax.run.statistics import regrets_among
from npg_jax.store.differences import differences
from npg_jax.store.results import GROUPS, Chunk

OUTDATED = "outdated"
"""The key that a stored cell is given if today's code would play it otherwise."""

_REPLAYED_GROUPS = 16
_MOST_TRIALS = 8000  # Of one cell, unless one group has more.
_MOST_CELLS = 32  # Of one kernel.
_ROUNDING = 1e-4

_Stored = dict[str, np.ndarray]
"""For each regret, the mean final value of the groups of a cell's trials."""


def outdated_keys(study: Study, devices: Devices, chunks: Iterable[Chunk]) -> dict[str, str]:
    """Map to `OUTDATED` the key of each stored cell that the user's code no longer plays alike."""
    cells = dict(zip(study.keys, study.cells, strict=True))
    doubted: dict[GameStructure, dict[str, _Stored]] = {}
    outdated = set()
    for chunk in chunks if study.inspections else ():
        traces = chunk.contents.traces.items()
        is_same = {
            r: (study.trace_name(r), x.digest) in traces for r, x in study.inspections.items()
        }
        for row, key in enumerate(chunk.keys):
            if key not in cells or (structure := cells[key].structure) not in is_same:
                continue
            has_callbacks, stored = (
                study.inspections[structure].has_callbacks,
                _stored(chunk, row, structure),
            )
            shows_everything = stored and not chunk.contents.extra_metrics
            if has_callbacks and not (is_same[structure] or shows_everything):
                outdated.add(key)
            elif stored and (has_callbacks or not is_same[structure]):
                doubted.setdefault(structure, {})[key] = stored
    for structure, by_key in doubted.items():
        sample = list(by_key)[:: -(-len(by_key) // _MOST_CELLS)]
        is_strict = study.inspections[structure].has_callbacks
        pairs = ((cells[key], by_key[key]) for key in sample)
        if not all(_replays(study, devices, *pair, is_strict) for pair in pairs):
            outdated |= by_key.keys()
    return dict.fromkeys(outdated, OUTDATED)


def first_release_keys(
    study: Study,
    devices: Devices,
    config: dict[str, Any],
    keys: Sequence[str],
    chunks: Iterable[Chunk],
) -> dict[str, str]:
    """Today's key for each cell of a user's policy that the first release stored, if it replays.

    Those keys depended on the round as that release traced it, so they cannot be worked out again.
    `keys` are the stored keys of all the cells of `config`.
    """
    if any(differences(config, study.resolved)):
        return {}
    names = [[s["name"] for s in config["scenarios"]], [p["label"] for p in config["policies"]]]
    old = itertools.product(*names, *(config["grid"][dim] for dim in study.axes))
    new = {at: index for index, at in enumerate(itertools.product(*study.coordinates.values()))}
    grid_order = [list(config.get("grid", {})).index(dim) for dim in study.axes]
    sizes = [*map(len, names), *map(len, config.get("grid", {}).values())]
    ordered = np.reshape(keys, sizes).transpose(0, 1, *(2 + axis for axis in grid_order))
    candidates = {key: new[at] for key, at in zip(ordered.flat, old, strict=True)}
    return {
        key: study.keys[index]
        for chunk in chunks
        for row, key in enumerate(chunk.keys)
        if (index := candidates.get(key)) is not None
        and study.policies[(cell := study.cells[index]).policy].code
        and _replays(study, devices, cell, _stored(chunk, row, cell.structure), is_strict=True)
    }


def _stored(chunk: Chunk, row: int, structure: GameStructure) -> _Stored:
    names = regrets_among(structure.metric_names)
    found = {name: chunk.variables.get(f"grouped_{name}") for name in names}
    return {name: groups[row] for name, groups in found.items() if groups is not None}


def _replays(study: Study, devices: Devices, cell: Cell, stored: _Stored, is_strict: bool) -> bool:
    """Whether the first groups of a cell's trials end with the regrets that are stored.

    Most groups must agree to rounding, and not all, because another CPU can tip a trial to the next
    grid price. In some users' policies that happens to every trial. So unless the test `is_strict`,
    groups also pass if they differ by no more than chance.
    """
    per_group = -(-study.config.trials // GROUPS)
    groups = min(study.config.trials, _REPLAYED_GROUPS, max(_MOST_TRIALS // per_group, 1))
    expected = np.array([means[:groups] for means in stored.values()], float)
    if np.isnan(expected).any():  # The cell failed, perhaps in a trial that is not replayed.
        return True
    trials = np.arange(groups) + GROUPS * np.arange(per_group)[:, None]
    finals = _final_values(study, devices.at_most(1), cell, trials.ravel())
    found = np.reshape([finals[name] for name in stored], (-1, *trials.shape))
    gaps = found.mean(axis=1, where=trials < study.config.trials) - expected
    if np.median(abs(gaps).max(0) - _ROUNDING * abs(expected).max(0)) <= 0:
        return True
    if is_strict or groups < _REPLAYED_GROUPS // 2:
        return False
    chance = stdtrit(groups - 1, 1 - 1e-5) * gaps.std(axis=1, ddof=1) / np.sqrt(groups)
    return bool((abs(gaps.mean(axis=1)) <= chance + _ROUNDING * abs(expected).mean(axis=1)).all())


def _final_values(
    study: Study, devices: Devices, cell: Cell, trials: np.ndarray
) -> dict[str, np.ndarray]:
    """Each metric of these trials in the last round, from the kernel that a sweep uses."""
    config, engine = study.config, kernel(devices, cell.structure)
    row = np.resize(trials, (1, len(trials) + -len(trials) % VECTOR)).astype(np.uint32)
    counts, stops = np.ones(1, np.int32), np.array([config.horizon], np.int32)
    with jax.enable_x64(config.precision == "float64"):
        games = devices.deal(stack_games(cell.structure, [cell.values], config.seed))
        states = engine.init(games, devices.deal(row))
        _, records = engine.advance(games, states, counts, np.int32(0), stops, None)
    values = devices.fetch(records.values)[:, 0, 0, : len(trials)].astype(float)
    return dict(zip(records.columns, values, strict=True))
