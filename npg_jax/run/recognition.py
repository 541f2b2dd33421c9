"""Cells that release 0.1.0 stored for a user's own policy.

Their keys depended on the round as that release traced it, so they cannot be worked out again.
A cell is taken for one of today's if some of its trials replay to the regrets that it holds.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from npg_jax.config.study import Cell, Study
from npg_jax.engine import rehearsal
from npg_jax.engine.game import one_game
from npg_jax.names import REGRETS
from npg_jax.store.differences import differences
from npg_jax.store.results import GROUPS, Chunk

_REPLAYED_GROUPS = 16
_MOST_REPLAYED = 8000  # Trials, unless one group has more.


def new_keys(
    study: Study, config: dict[str, Any], keys: Sequence[str], chunks: Iterable[Chunk]
) -> dict[str, str]:
    """Today's key for each old one that is recognised. `keys` are those of `config`'s cells."""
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
        and study.contenders[study.cells[index].policy].code
        and _replays(study, study.cells[index], chunk, row)
    }


def _replays(study: Study, cell: Cell, chunk: Chunk, row: int) -> bool:
    """Most groups must agree, not all: another CPU can tip a trial to the next grid price."""
    config = study.config
    per_group = -(-config.trials // GROUPS)
    groups = min(config.trials, _REPLAYED_GROUPS, max(_MOST_REPLAYED // per_group, 1))
    trials = np.arange(groups) + GROUPS * np.arange(per_group)[:, None]
    with jax.enable_x64(config.precision == "float64"):
        game = one_game(cell.rules, cell.setting, config.seed)
        totals = rehearsal.totals(game, trials.ravel().astype(np.uint32), config.horizon)
    found = np.reshape([np.asarray(totals[name], float) for name in REGRETS], (-1, *trials.shape))
    found = found.mean(axis=1, where=trials < config.trials)
    stored = np.array([chunk.variables[f"grouped_{name}"][row, :groups] for name in REGRETS])
    return bool(np.median(abs(found - stored).max(0) / abs(stored).max(0)) < 1e-4)
