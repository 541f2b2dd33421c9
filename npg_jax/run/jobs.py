"""How a study's cells are divided into pieces of work for the compiled scan.

A *cell* is one scenario with one policy at one point of the grid, and is played in many
independent *trials*. Cells with the same `Rules` share one compiled program, a *kernel*.
Their trials are grouped as follows, from the smallest unit to the largest:

- A *row* is up to 256 trials of one cell, which a device plays as one vector.
- A *block* is the rows that one call of the kernel plays, dealt evenly among the devices. It is
  sized to stay in a CPU's cache or to fill a GPU, but is smaller if each trial has a large table.
  Its rows may belong to different cells.
- A *batch* is the blocks that are in memory together: the same range of trials in one or more
  cells. They advance in step, so that quartiles can be taken over all of their trials.
- A *job* is consecutive batches of the same cells. One worker plays it at a time, and it has one
  checkpoint.
- A *stage* is the range of trials that some cells play next. It is all of them, unless the cells
  already hold trials or the study has a `tolerance`.

Time is divided too. A *segment* is the range of rounds that one call of the kernel plays. Metrics
are kept only in the *recorded rounds*, and the kernel *stops* at each of those to write them down.
So a worker's loops are:

    for each job:
        for each batch of the job:
            for each segment of the rounds:
                for each block of the batch:
                    call the kernel
                add the segment's records to the statistics

For example, a cell of 40,000 trials on two CPU cores has 157 rows of 256 trials. A block holds 40
rows, 20 for each core. A batch takes two blocks, and the cell is one job of two batches.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from npg_jax.config.study import Cell, Study, trials_with_room
from npg_jax.engine.compiling import Effort
from npg_jax.engine.kernel import STRIDE
from npg_jax.engine.rules import Rules
from npg_jax.plugins.fingerprints import package_digest
from npg_jax.store.names import QUANTILE_TRIALS

VECTOR = 16
"""A row's width is a multiple of this, so that every trial runs through the same machine code."""
BLOCK_SIZES = {"cpu": 5120, "gpu": 262_144}
"""The default number of trials that each device plays in one block."""
LONGEST_SEGMENT = 2048
"""The most rounds in a segment. It bounds the wait for progress, a checkpoint or Ctrl-C."""

# On a CPU, full effort compiles for about 1 s longer, and saves at least 20 ns a trial-round.
# On an A100, full effort compiles for 5 to 8 s longer, and saves 5 to 8 launches a round. At an
# assumed 5 µs a launch, that alone repays after 200,000 rounds of a block, or 5e10 trial-rounds.
# Both limits are lower than that suggests, because later runs reuse the code.
WORTH_FULL_EFFORT = {"cpu": 3e6, "gpu": 1e10}
"""The trial-rounds of one kernel from which the fastest code repays the time to compile it."""
WORTH_OWN_SHAPE = 5e7
"""The trial-rounds of one kernel from which its blocks are shaped to fit its trials exactly.

Below this, which is about a second of play, a few standard shapes serve all numbers of trials and
cells. Their padding can double the time of play, but another number seldom compiles anything.
"""

_WIDEST_ROW = 256
_NARROW_ROW = 112  # The standard width for a few hundred trials. It pads any whole hundred by 12%.
_JOBS_PER_HOST = 4  # At least, where the trials allow it, so that a slow host can take fewer.
# A cluster whose size may change is treated as a number of hosts that follows from the work alone,
# so that a sweep resumes with the same jobs. Each host gets some seconds of play, in trial-rounds.
_WORK_PER_HOST = {"cpu": 2e8, "gpu": 1e10}
_MOST_HOSTS = 64  # This bounds the jobs of a cell, whose statistics are held until all have ended.


class Hardware(NamedTuple):
    """The hardware that work is divided for: one host's devices, and the number of hosts."""

    devices: int
    kind: str
    """`cpu` or `gpu`."""
    hosts: int | None = 1
    """None stands for a cluster whose workers come and go."""


class TrialLayout(NamedTuple):
    """The sizes of the rows, blocks and batches of the cells that share a kernel."""

    width: int
    """The trials in a row."""
    rows: int
    """The rows in a cell."""
    cells: int
    """The cells in a batch."""
    batch_rows: int
    """The rows that a batch holds of each of its cells."""
    devices: int
    """The most devices that play. A batch with few rows leaves the others idle."""
    device_rows: int
    """The rows that each device plays in a block."""
    may_spread: bool = True
    """Whether a worker that has more devices may use them."""

    @property
    def batches(self) -> int:
        """The number of batches that a cell's trials are spread over."""
        return ceil(self.rows / self.batch_rows)

    @property
    def batch_trials(self) -> int:
        """The trials that a full batch holds of each of its cells."""
        return self.batch_rows * self.width

    def spread_over(self, devices: int) -> "TrialLayout":
        """Return the same batches in other blocks, if a worker has more devices than planned."""
        rows = self.cells * self.batch_rows
        if (devices := min(devices, rows)) <= self.devices or not self.may_spread:
            return self
        device_rows = ceil(_even_part(rows, devices * self.device_rows) / devices)
        return self._replace(devices=devices, device_rows=device_rows)


class Stage(NamedTuple):
    """The trials from `start` up to `stop`, which some cells are about to play."""

    start: int
    stop: int
    total: int
    """The trials that the cells hold afterwards. It exceeds `stop` only in a replay."""
    ranked: int
    """How many first trials the cells' quartiles come from afterwards, or 0 if they have none."""

    @property
    def trials(self) -> range:
        """The indices of the trials to play."""
        return range(self.start, self.stop)

    @property
    def trials_to_rank(self) -> int:
        """How many of these trials give quartiles. A later range keeps those that the cells had."""
        return 0 if self.start else self.ranked


Stages: TypeAlias = dict[Stage, list[str]]
"""Stages that can be played side by side, each with the keys that its cells have afterwards."""


class Job(NamedTuple):
    """Cells that one worker plays together, over all of their trials or a range of them."""

    cells: dict[str, Cell]
    """The cells, by the keys that they have after the stage."""
    positions: list[int]
    """The index of each of the cells in `Study.cells`."""
    horizon: int
    stage: Stage
    layout: TrialLayout
    effort: Effort
    limits: "SegmentLimits"
    batches: range
    trials: range
    name: str
    """A digest that names the job's checkpoint. It changes with the package's code, because
    another release may lay the trials' states out differently."""

    @property
    def size(self) -> int:
        """The number of trials in all of the job's cells together."""
        return len(self.cells) * len(self.trials)

    @property
    def trial_rounds(self) -> int:
        """The number of rounds in all of the job's trials together."""
        return self.size * self.horizon

    @property
    def first(self) -> Cell:
        """The job's first cell, whose rules the others share."""
        return next(iter(self.cells.values()))

    def to_json(self) -> str:
        """Describe the job for another process that has the same study."""
        ranges = {name: [x.start, x.stop] for name, x in self._asdict().items() if type(x) is range}
        return json.dumps(self._asdict() | ranges | {"cells": list(self.cells)})

    @classmethod
    def from_json(cls, text: str, study: Study, devices: int) -> "Job":
        """Read back what `to_json` gave, for a worker with this number of devices."""
        fields: dict[str, Any] = json.loads(text)
        cells = [study.cells[position] for position in fields["positions"]]
        return cls(**fields)._replace(
            cells=dict(zip(fields["cells"], cells, strict=True)),
            stage=Stage(*fields["stage"]),
            layout=TrialLayout(*fields["layout"]).spread_over(devices),
            effort=Effort(fields["effort"]),
            limits=SegmentLimits(*fields["limits"]),
            batches=range(*fields["batches"]),
            trials=range(*fields["trials"]),
        )


class Segment(NamedTuple):
    """The rounds that one call of the kernel plays: those after `played`, up to `end`."""

    played: int
    end: int
    stops: np.ndarray
    """The rounds to record, padded with `end` to a fixed length so that one compilation serves."""
    records: slice
    """Where the stops, less the padding, lie in `Study.rounds`."""


class SegmentLimits(NamedTuple):
    """What a kind of device requires of a segment."""

    stops: int
    """The most recorded rounds in a segment. It bounds the memory that the records take."""
    stride: int
    """A segment ends at a multiple of this many rounds."""


SEGMENT_LIMITS = {"cpu": SegmentLimits(stops=16, stride=1), "gpu": SegmentLimits(STRIDE, STRIDE)}
"""The limits on a segment, for each kind of device."""
QUICK_CPU_LIMITS = SegmentLimits(stops=64, stride=1)
"""The limits for a small study on a CPU, where each call of the kernel costs more than its play."""


def jobs(
    study: Study, missing: Iterable[str], hardware: Hardware, stage: Stage | None = None
) -> Iterator[Job]:
    """The jobs that play a stage, or else every trial, of the cells whose keys are `missing`.

    The layouts follow the whole study and not only what is missing, so that a resumed run adds its
    numbers in the same order, and gives the same digits.
    """
    config, waiting = study.config, set(missing)
    stage = stage or Stage(0, config.trials, config.trials, config.ranked_trials)
    for rules, cells in _by_rules(study, stage.total).items():
        effort, room = _effort(study, len(cells), hardware.kind), trials_with_room(rules, config)
        block_size = min(
            config.block_size or BLOCK_SIZES[hardware.kind], max(room // hardware.devices, VECTOR)
        )
        standard_for = _standard_for(study, stage, len(cells), hardware.kind, block_size)
        trials = len(stage.trials)
        hosts = hardware.hosts or _hosts_for(len(cells) * trials, study, hardware)
        ranked, cluster = stage.trials_to_rank, hardware._replace(hosts=hosts)
        # Passing a large array to Python takes a thread of XLA's, and each playing core holds one.
        calls_python = rules in study.inspections and study.inspections[rules].has_callbacks
        needs_one_device = hardware.kind == "cpu" and calls_python
        if needs_one_device:
            cluster = cluster._replace(devices=1)
        layout = lay_out(trials, ranked, len(cells), cluster, block_size, standard_for, room)
        layout = layout._replace(may_spread=not needs_one_device)
        parts = ceil(_JOBS_PER_HOST * hosts / len(cells)) if hosts > 1 else 1
        batches_per_job = _even_part(layout.batches, ceil(layout.batches / parts))
        keys = [key for key in cells if key in waiting]
        waiting.difference_update(keys)
        for start in range(0, len(keys), layout.cells):
            together = {key: cells[key] for key in keys[start : start + layout.cells]}
            for first in range(0, layout.batches, batches_per_job):
                batches = range(layout.batches)[first : first + batches_per_job]
                yield _job(study, together, stage, layout, effort, batches, hardware.kind)


def staged_jobs(study: Study, stages: Stages, hardware: Hardware) -> list[Job]:
    """The jobs of several stages."""
    return [job for stage, keys in stages.items() for job in jobs(study, keys, hardware, stage)]


def effort_for(study: Study, rules: Rules, kind: str) -> Effort:
    """The effort with which a sweep of the study compiles one kernel, for this kind of device."""
    return _effort(study, len(_by_rules(study, study.config.trials)[rules]), kind)


def _hosts_for(trials: int, study: Study, hardware: Hardware) -> int:
    """The number of hosts that one kernel's trials can keep busy, each with at least one block."""
    block_size = study.config.block_size or BLOCK_SIZES[hardware.kind]
    by_work = ceil(trials * study.config.horizon / _WORK_PER_HOST[hardware.kind])
    return max(min(by_work, trials // (block_size * hardware.devices), _MOST_HOSTS), 1)


def _effort(study: Study, cells: int, kind: str) -> Effort:
    fewest = BLOCK_SIZES[kind] if kind == "gpu" else VECTOR  # Fewer trials take as long.
    trial_rounds = max(cells * _nominal(study.config.trials), fewest) * study.config.horizon
    return Effort.FULL if trial_rounds >= WORTH_FULL_EFFORT[kind] else Effort.QUICK


def _standard_for(study: Study, stage: Stage, cells: int, kind: str, block_size: int) -> int | None:
    """The number of trials whose standard shape a stage's blocks take, or None to fit them."""
    config, nominal = study.config, _nominal(stage.total)
    if not config.tolerance:
        return None if cells * nominal * config.horizon >= WORTH_OWN_SHAPE else nominal
    # One shape serves every look, unless padding the first looks would cost more than compiling.
    is_padding_dear = kind == "cpu" and block_size * config.horizon >= WORTH_OWN_SHAPE
    return nominal if is_padding_dear else _nominal(config.trials)


def _nominal(trials: int) -> int:
    """The power of 4 that is nearest to a number of trials, such as 256 for any from 129 to 512.

    The size of a study is judged by this, so that nearby numbers of trials share compiled code.
    """
    return 4 ** ((trials - 1).bit_length() // 2)


def _by_rules(study: Study, trials: int) -> dict[Rules, dict[str, int]]:
    """For each kernel, the positions of its distinct cells by their keys at this many trials."""
    by_rules: dict[Rules, dict[str, int]] = {}
    for position, key in enumerate(study.keys_at(trials)):
        by_rules.setdefault(study.cells[position].rules, {}).setdefault(key, position)
    return by_rules


def _job(
    study: Study,
    by_key: dict[str, int],
    stage: Stage,
    layout: TrialLayout,
    effort: Effort,
    batches: range,
    kind: str,
) -> Job:
    cells = {key: study.cells[position] for key, position in by_key.items()}
    positions, horizon, size = list(by_key.values()), study.config.horizon, layout.batch_trials
    trials = stage.trials[batches.start * size : batches.stop * size]
    contents = replace(study.contents, traces={})  # Traces differ between versions of JAX.
    described = [*cells, layout.width, size, trials, kind, effort, contents, package_digest()]
    name = hashlib.sha256(repr([stage, described]).encode()).hexdigest()[:24]
    limits = QUICK_CPU_LIMITS if (kind, effort) == ("cpu", Effort.QUICK) else SEGMENT_LIMITS[kind]
    return Job(cells, positions, horizon, stage, layout, effort, limits, batches, trials, name)


def lay_out(
    trials: int,
    ranked: int,
    cells: int,
    hardware: Hardware,
    block_size: int,
    standard_for: int | None = None,
    room: int = QUANTILE_TRIALS,
) -> TrialLayout:
    """Choose the sizes of rows, blocks and batches.

    Args:
        trials: The trials in each cell.
        ranked: How many of a cell's first trials give its quartiles. They share the first batch.
        cells: The number of cells that share the kernel.
        hardware: The hardware that will play them.
        block_size: The trials that each device should play in one block.
        standard_for: A number of trials whose standard shape the blocks take. With None they are
            fitted to `trials`, so that they are even and need little padding.
        room: The trials whose states fit into a batch, if those are large.
    """
    hosts = hardware.hosts or 1
    widest = min(_NARROW_ROW if standard_for == _WIDEST_ROW else _WIDEST_ROW, block_size)
    width = min(standard_for, widest) if standard_for else _even_part(trials, widest)
    width = VECTOR * ceil(width / VECTOR)
    rows = ceil(trials / width)
    most_device_rows = max(block_size // width, 1)
    full_block = hardware.devices * most_device_rows
    full_batch = full_block * ceil(min(room, QUANTILE_TRIALS) / width / full_block)
    batch_cells = _even_part(cells, max(min(full_batch // rows, cells // hosts), 1))
    most_rows = min(full_batch, ceil(rows * cells / hosts))
    batch_rows = max(_even_part(rows, most_rows), ceil(ranked / width))

    to_share = cells * ceil(standard_for / width) if standard_for else batch_cells * batch_rows
    devices = min(hardware.devices, to_share)
    if not standard_for:
        device_rows = ceil(_even_part(to_share, devices * most_device_rows) / devices)
    else:
        # A CPU pays for padding, so its blocks are rather too small. A GPU pays for each block.
        most = ceil(to_share / devices) * (8 if hardware.kind == "gpu" else 1)
        device_rows = most_device_rows
        while device_rows > most:
            device_rows = max(device_rows // 4, 1)
    return TrialLayout(width, rows, batch_cells, batch_rows, devices, device_rows)


def _even_part(total: int, most: int) -> int:
    """The size of the fewest equal parts of `total` that are no larger than `most`."""
    return ceil(total / ceil(total / most))


def segments(rounds: np.ndarray, limits: SegmentLimits, played: int = 0) -> Iterator[Segment]:
    """The segments that go on from round `played`, and stop once at each later one of `rounds`."""
    while played < rounds[-1]:
        first = int(np.searchsorted(rounds, played, side="right"))
        latest = played + LONGEST_SEGMENT
        if first + limits.stops < len(rounds):
            last_with_room = int(rounds[first + limits.stops]) - 1
            latest = min(latest, last_with_room // limits.stride * limits.stride)
        records = slice(first, int(np.searchsorted(rounds, latest, side="right")))
        stops = rounds[records]
        end = ceil(stops[-1] / limits.stride) * limits.stride if len(stops) else latest
        stops = np.pad(stops, (0, limits.stops - len(stops)), constant_values=end)
        yield Segment(played, end, stops.astype(np.int32), records)
        played = end
