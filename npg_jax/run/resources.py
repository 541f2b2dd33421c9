"""The time, memory and disk that a study will take, worked out from its cells before any play."""

import math
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from npg_jax.config.study import Study, table_bytes
from npg_jax.engine import machine
from npg_jax.engine.kernel import MOST_KERNELS
from npg_jax.errors import InputError, size
from npg_jax.plugins.inspection import equations_and_constants
from npg_jax.run.dataset import variable_sizes
from npg_jax.run.jobs import Hardware, Job, jobs
from npg_jax.run.stopping import looks

# These bytes were measured on Linux, and rounded up.
_LIBRARIES = 450e6  # Python, JAX's compiler and Matplotlib.
_DRAWING = 210e6  # The second process, which draws the figures of a brief sweep.
_COMPILER, _PER_OPERATION = 110e6, 45e3  # Compiling, and each operation of the round in it.
_PER_KERNEL, _PER_CELL = 15e6, 60e3  # Compiled code, and a cell's config, tables and report.
_STATE_COPIES = 3  # On the device, and on its way to a checkpoint.
_RECORD_COPIES = 3  # On the device for this segment and the next, and in order for ranking.
_LARGE_TRIAL = 1e5  # Bytes, which a built-in policy's state and records stay under, tables apart.


class Requirements(NamedTuple):
    """What a sweep will need, as `dry_run` returns it. The sizes in bytes are estimates."""

    cells: int
    """The number of distinct cells. A parameter that a policy lacks does not multiply its cells."""
    kernels: int
    """The number of programs to compile."""
    trial_rounds: int
    """The number of rounds to play in all trials and cells. A `tolerance` may stop play sooner."""
    memory: float
    """The bytes of the host's memory that are needed at the peak."""
    stored: float
    """The bytes of the finished results, without figures."""
    disk: float
    """The bytes on disk at the peak, when the checkpoints and the results are both there."""


class _KernelSize(NamedTuple):
    """What one kernel takes of the host's memory."""

    states: int
    """The bytes of a batch's states."""
    in_play: int
    """The bytes of all the copies of those states, and of the batch's records."""
    operations: int
    """The number of operations in a round, which decides the memory that compiling takes."""


def requirements(study: Study, hardware: Hardware, with_figures: bool = False) -> Requirements:
    """Estimate what a study needs on this hardware, if none of its kernels is compiled yet.

    Each kind of game is traced, but not played.
    """
    cells, results = len(set(study.keys)), _result_bytes(study)
    kernels = _kernel_sizes(study, hardware)
    together = sorted(kernel.operations for kernel in kernels)[-machine.threads() :]
    compiling = _COMPILER + _PER_OPERATION * sum(together)
    code = _PER_KERNEL * min(len(kernels), MOST_KERNELS)
    drawing = _DRAWING if with_figures and is_brief(study) else 0
    # The results are held once as they grow, and twice more while they are stored and drawn.
    held = 3 * results + _PER_CELL * len(study.cells) + max(kernel.in_play for kernel in kernels)
    counts = looks(study.config.trials, study.config.tolerance)
    checkpoints = sum(_result_bytes(study, trials) for trials in counts)
    return Requirements(
        cells=cells,
        kernels=len(kernels),
        trial_rounds=cells * study.config.trials * study.config.horizon,
        memory=_LIBRARIES + compiling + code + drawing + held,
        stored=results,
        disk=results + checkpoints + max(kernel.states for kernel in kernels),
    )


def check_memory(study: Study, hardware: Hardware | None) -> None:
    """Raise an `InputError` if this process could not hold the study, before hours go into it.

    This counts only what the sweep is sure to need, which is less than `requirements` allows for.

    Args:
        study: The study that is about to be run.
        hardware: What this process plays on, or None if it only collects the results.
    """
    results = 2 * _result_bytes(study)
    wanted, allowed = _LIBRARIES + results, machine.memory()
    if hardware:
        trials = max(map(_trials_in_memory, jobs(study, study.keys, hardware)))
        # If even large trials fit, the policies need not be traced to learn their size.
        large = _LARGE_TRIAL + max(table_bytes(rules, study.config) for rules in study.kernels)
        if wanted + _STATE_COPIES * large * trials > allowed:
            wanted += max(kernel.in_play for kernel in _kernel_sizes(study, hardware))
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


def _kernel_sizes(study: Study, hardware: Hardware) -> list[_KernelSize]:
    """Trace one trial of each of the study's kernels, and return their sizes."""
    precision, sizes = np.dtype(study.config.precision), []
    for rules, job in {job.first.rules: job for job in jobs(study, study.keys, hardware)}.items():
        with jax.enable_x64(precision == np.float64):
            game = jax.tree.map(itemgetter(0), rules.games([job.first.values], seed=0))
            state = jax.eval_shape(rules.init, game, np.uint32(0))
            program = jax.make_jaxpr(rules.play)(game, state, np.int32(1))
        trials = _trials_in_memory(job)
        states = trials * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
        records = trials * job.limits.stops * len(rules.metrics) * precision.itemsize
        in_play = _STATE_COPIES * states + _RECORD_COPIES * records * (hardware.kind == "cpu")
        sizes.append(_KernelSize(states, in_play, len([*equations_and_constants(program)])))
    return sizes
