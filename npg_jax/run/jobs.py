"""Dividing a study into jobs, each of which one host plays on its own."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import ceil
from typing import NamedTuple

from npg_jax.config.fingerprints import package_digest
from npg_jax.config.study import Cell, Study
from npg_jax.engine.game import Rules
from npg_jax.run.layout import BLOCK_SIZES, Capacity, Layout, evenly, lay_out

_JOBS_PER_HOST = 4  # At least, where the trials allow it, so that a slow host can take fewer.


class Job(NamedTuple):
    """Cells that are played together, over all of their trials or a range of them."""

    cells: dict[str, Cell]
    layout: Layout
    batches: range
    trials: range
    name: str
    """Of its checkpoint. Another release may lay states out otherwise, so it has other names."""

    @property
    def size(self) -> int:
        """The trials of all its cells."""
        return len(self.cells) * len(self.trials)

    @property
    def first(self) -> Cell:
        return next(iter(self.cells.values()))


def jobs(study: Study, missing: Iterable[str], capacity: Capacity) -> Iterator[Job]:
    """The jobs that play the cells with these keys.

    Layouts follow the whole study and not what is missing, so a resumed run rounds alike.
    """
    by_rules: dict[Rules, dict[str, Cell]] = {}
    for key, cell in zip(study.keys, study.cells, strict=True):
        by_rules.setdefault(cell.rules, {}).setdefault(key, cell)
    config, waiting = study.config, set(missing)
    block_size = config.block_size or BLOCK_SIZES[capacity.kind]
    for cells in by_rules.values():
        layout = lay_out(config.trials, config.ranked_trials, len(cells), capacity, block_size)
        parts = ceil(_JOBS_PER_HOST * capacity.hosts / len(cells)) if capacity.hosts > 1 else 1
        span = evenly(layout.batches, ceil(layout.batches / parts))
        keys = [key for key in cells if key in waiting]
        waiting.difference_update(keys)
        for start in range(0, len(keys), layout.cells):
            together = {key: cells[key] for key in keys[start : start + layout.cells]}
            for first in range(0, layout.batches, span):
                batches = range(layout.batches)[first : first + span]
                yield _job(study, together, layout, batches, capacity.kind)


def _job(study: Study, cells: dict[str, Cell], layout: Layout, batches: range, kind: str) -> Job:
    size = layout.batch_rows * layout.width
    trials = range(study.config.trials)[batches.start * size : batches.stop * size]
    contents = replace(study.contents, traces={})  # Those differ between hosts' versions of JAX.
    described = [*cells, layout.width, size, trials, kind, contents, package_digest()]
    name = hashlib.sha256(repr(described).encode()).hexdigest()[:24]
    return Job(cells, layout, batches, trials, name)
