"""What a study will take, worked out without playing it."""

import math
from typing import NamedTuple

import jax
import numpy as np

from npg_jax.config.study import Study
from npg_jax.engine import machine
from npg_jax.engine.game import one_game
from npg_jax.engine.round import init_state
from npg_jax.errors import InputError, size
from npg_jax.run.dataset import variable_sizes
from npg_jax.run.jobs import PACES, Capacity, Job, jobs

_LIBRARIES = 450e6  # Bytes that Python, JAX's compiler and Matplotlib hold, as measured on Linux.
_STATE_COPIES = 3  # On the device, and on its way to a checkpoint.
_RECORD_COPIES = 3  # On the device for this segment and the last, and in order for ranking.
_LARGE_TRIAL = 1e5  # Bytes, which the state and records of a built-in policy stay under.


class Requirements(NamedTuple):
    cells: int
    """Distinct cells. A parameter that a policy lacks does not multiply its cells."""
    kernels: int
    trial_rounds: int
    memory: float
    stored: float
    disk: float
    """At the peak, when the checkpoints and the results are both there."""


def result_bytes(study: Study) -> int:
    per_cell = sum(math.prod(sizes.values()) for sizes in variable_sizes(study).values())
    return len(study.cells) * per_cell * np.dtype(study.config.precision).itemsize


def can_spare_a_process(study: Study) -> bool:
    """To draw in. It copies the results, and saves seconds that only a brief run notices."""
    trial_rounds = len(study.cells) * study.config.trials * study.config.horizon
    is_brief = trial_rounds <= 1e9 and result_bytes(study) <= 20e6
    return is_brief and machine.cores() > 1 and machine.memory() > 4 * _LIBRARIES


def check_memory(study: Study, capacity: Capacity) -> None:
    """Refuse a study that this process could not hold, before hours are spent on it."""
    results, allowed = 2 * result_bytes(study), machine.memory()
    trials = max(map(_batch_trials, jobs(study, study.keys, capacity)))
    if _LIBRARIES + results + _STATE_COPIES * _LARGE_TRIAL * trials <= allowed:
        return  # Which saves tracing the policies to learn their size.
    if (wanted := requirements(study, capacity).memory) > allowed:
        if results < wanted / 2:
            mend = "Lower block_size or quantile_trials"
        else:
            mend = "Switch save_trials off" if study.config.save_trials else "Use fewer cells"
        raise InputError(
            f"The sweep needs about {size(wanted)} of memory, and this process may use "
            f"{size(allowed)}. {mend}, or ask for more memory."
        )


def requirements(study: Study, capacity: Capacity) -> Requirements:
    """`memory` is the host's."""
    config, cells, results = study.config, len(set(study.keys)), result_bytes(study)
    kernels = {job.first.structure: job for job in jobs(study, study.keys, capacity)}
    states, records = np.max([_batch_bytes(study, job) for job in kernels.values()], axis=0)
    records *= capacity.kind == "cpu"
    return Requirements(
        cells=cells,
        kernels=len(kernels),
        trial_rounds=cells * config.trials * config.horizon,
        memory=_LIBRARIES + 2 * results + _STATE_COPIES * states + _RECORD_COPIES * records,
        stored=results,
        disk=2 * results + states,
    )


def _batch_trials(job: Job) -> int:
    return job.layout.cells * job.layout.batch_rows * job.layout.width


def _batch_bytes(study: Study, job: Job) -> tuple[int, int]:
    structure, trials, precision = (
        job.first.structure,
        _batch_trials(job),
        np.dtype(study.config.precision),
    )
    with jax.enable_x64(precision == np.float64):
        state = jax.tree.leaves(
            jax.eval_shape(init_state, one_game(structure, job.first.values), 0)
        )
    record = PACES["cpu"].stops * len(structure.metrics) * precision.itemsize
    return trials * sum(leaf.size * leaf.dtype.itemsize for leaf in state), trials * record
