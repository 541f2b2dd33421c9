"""What a study will take, worked out without playing it."""

import math
from typing import NamedTuple

import jax
import numpy as np
import psutil

from npg_jax.config.study import Study
from npg_jax.engine.game import one_game
from npg_jax.engine.round import init_state
from npg_jax.errors import InputError
from npg_jax.run.assembly import variable_sizes
from npg_jax.run.jobs import Job, jobs
from npg_jax.run.schedule import STOPS
from npg_jax.text import size

_LIBRARIES = 600e6  # Bytes that Python, JAX's compiler and Matplotlib hold, as measured on Linux.
_STATE_COPIES = 3  # On the device, and on its way to a checkpoint.
_RECORD_COPIES = 4  # On the device, in float64 for moments, and sorted.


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


def check_memory(study: Study) -> None:
    """Refuse a study whose results this machine could not hold, before hours are spent on it."""
    wanted, present = 2 * result_bytes(study), psutil.virtual_memory().total
    if wanted > present:
        mend = "Switch save_trials off" if study.config.save_trials else "Use fewer cells"
        raise InputError(
            f"Storing the results needs {size(wanted)} of memory, and this machine has "
            f"{size(present)}. {mend}, or split the config."
        )


def requirements(study: Study, devices: int, kind: str) -> Requirements:
    config, cells, results = study.config, len(set(study.keys)), result_bytes(study)
    kernels = {job.first.rules: job for job in jobs(study, study.keys, devices, kind)}
    states, records = np.max([_batch_bytes(study, job) for job in kernels.values()], axis=0)
    return Requirements(
        cells=cells,
        kernels=len(kernels),
        trial_rounds=cells * config.trials * config.horizon,
        memory=_LIBRARIES + 2 * results + _STATE_COPIES * states + _RECORD_COPIES * records,
        stored=results,
        disk=2 * results + states,
    )


def _batch_bytes(study: Study, job: Job) -> tuple[int, int]:
    rules, layout, precision = job.first.rules, job.layout, np.dtype(study.config.precision)
    with jax.enable_x64(precision == np.float64):
        game = one_game(rules, job.first.setting)
        state = jax.tree.leaves(jax.eval_shape(init_state, game, 0))
    trials = layout.cells * layout.batch_rows * layout.width
    record = STOPS * len(rules.metrics) * precision.itemsize
    return trials * sum(leaf.size * leaf.dtype.itemsize for leaf in state), trials * record
