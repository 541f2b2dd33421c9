"""The time, memory and disk that a study will take, worked out from its cells before any play."""

import math
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from npg_jax.config.study import Study
from npg_jax.engine import machine
from npg_jax.errors import InputError, size
from npg_jax.run.dataset import variable_sizes
from npg_jax.run.jobs import Hardware, Job, jobs
from npg_jax.run.stopping import looks

_LIBRARIES = 450e6  # Bytes that Python, JAX's compiler and Matplotlib hold, as measured on Linux.
_STATE_COPIES = 3  # On the device, and on its way to a checkpoint.
_RECORD_COPIES = 3  # On the device for this segment and the last, and in order for ranking.
_LARGE_TRIAL = 1e5  # Bytes, which the state and records of a built-in policy stay under.


class Requirements(NamedTuple):
    """What a sweep will need, as `dry_run` returns it. The sizes in bytes are estimates."""

    cells: int
    """The number of distinct cells. A parameter that a policy lacks does not multiply its cells."""
    kernels: int
    """The number of programs to compile."""
    trial_rounds: int
    """The number of rounds in all trials and cells. A `tolerance` may stop play sooner."""
    memory: float
    """The bytes of the host's memory that are needed at the peak."""
    stored: float
    """The bytes of the finished results, without figures."""
    disk: float
    """The bytes on disk at the peak, when the checkpoints and the results are both there."""


def requirements(study: Study, hardware: Hardware) -> Requirements:
    """Estimate what a study needs on this hardware. Each kind of game is traced, but not played."""
    cells = len(set(study.keys))
    results = _result_bytes(study)
    kernels = {job.first.rules: job for job in jobs(study, study.keys, hardware)}
    states, records = np.max([_batch_bytes(study, job) for job in kernels.values()], axis=0)
    counts = looks(study.config.trials, study.config.tolerance)
    checkpoints = sum(_result_bytes(study, trials) for trials in counts)
    host_records = records if hardware.kind == "cpu" else 0
    return Requirements(
        cells=cells,
        kernels=len(kernels),
        trial_rounds=cells * study.config.trials * study.config.horizon,
        memory=_LIBRARIES + 2 * results + _STATE_COPIES * states + _RECORD_COPIES * host_records,
        stored=results,
        disk=results + checkpoints + states,
    )


def check_memory(study: Study, hardware: Hardware | None) -> None:
    """Raise an `InputError` if this process could not hold the study, before hours go into it.

    Args:
        study: The study that is about to be run.
        hardware: What this process plays on, or None if it only collects the results.
    """
    results = 2 * _result_bytes(study)
    wanted, allowed = _LIBRARIES + results, machine.memory()
    if hardware:
        trials = max(map(_trials_in_memory, jobs(study, study.keys, hardware)))
        # If even large trials fit, the policies need not be traced to learn their size.
        if wanted + _STATE_COPIES * _LARGE_TRIAL * trials > allowed:
            wanted = requirements(study, hardware).memory
    if wanted > allowed:
        if results < wanted / 2:
            advice = "Lower block_size or quantile_trials"
        else:
            advice = "Switch save_trials off" if study.config.save_trials else "Use fewer cells"
        raise InputError(
            f"The sweep needs about {size(wanted)} of memory, and this process may use "
            f"{size(allowed)}. {advice}, or ask for more memory."
        )


def is_brief(study: Study) -> bool:
    """Whether the study is small enough for a second process to be worth having for its figures.

    That process needs a copy of the results, and saves seconds that only a brief run notices.
    """
    trial_rounds = len(study.cells) * study.config.trials * study.config.horizon
    return trial_rounds <= 1e9 and _result_bytes(study) <= 20e6


def _result_bytes(study: Study, trials: int | None = None) -> int:
    trials = trials or study.config.trials
    per_cell = sum(math.prod(sizes.values()) for sizes in variable_sizes(study, trials).values())
    per_cell += len(study.trial_variables) * trials
    return len(study.cells) * per_cell * np.dtype(study.config.precision).itemsize


def _trials_in_memory(job: Job) -> int:
    return job.layout.cells * job.layout.batch_trials


def _batch_bytes(study: Study, job: Job) -> tuple[int, int]:
    """The bytes of a batch's states, and of its records of one segment on a CPU."""
    cell, precision = job.first, np.dtype(study.config.precision)
    with jax.enable_x64(precision == np.float64):
        game = jax.tree.map(itemgetter(0), cell.rules.games([cell.values], seed=0))
        state = jax.eval_shape(cell.rules.init, game, np.uint32(0))
    state_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    record_bytes = job.limits.stops * len(cell.rules.metrics) * precision.itemsize
    return _trials_in_memory(job) * state_bytes, _trials_in_memory(job) * record_bytes
