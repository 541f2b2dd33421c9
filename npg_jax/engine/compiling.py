"""How the engine's programs are compiled: with how much effort, and with which of XLA's options.

Fast code takes seconds to compile, which only a large study repays. `run/jobs.py` chooses the
effort from the size of the study.
"""

from enum import StrEnum
from functools import cache

import jax
from jax.sharding import Mesh


class Effort(StrEnum):
    """How hard the compiler works on a kernel. It changes the results by rounding at most."""

    QUICK = "quick"
    """The kernel compiles soon, and plays more slowly."""
    FULL = "full"
    """The kernel plays as fast as it can."""


CPU_OPTIONS: dict[str, int] = {
    "xla_cpu_prefer_vector_width": 512,
    # This lets the carried state be updated in place.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
QUICK_CPU_OPTIONS: dict[str, int] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,  # XLA's older code generator, which JAX 0.12 has lost.
    "xla_cpu_parallel_codegen_split_count": 1,
}
"""Options that compile in as little as half the time, and play half as fast with equal rounding."""
UNOPTIMISED = QUICK_CPU_OPTIONS | {"xla_backend_optimization_level": 0}
"""Options for the checks of users' parts, which play so little that compiling is all of the time.

A sweep does not use them. They halve the time to compile again, but play takes ten times as long,
and rounds differently, so a study's numbers would depend on its size.
"""
# Each core is a device with its own rows, so splitting those again only adds hand-overs.
# The second pass would remove the barriers of `computed_once` before fusion. The third cannot
# compile such a barrier, which it meets in a search whose result is the same in every trial.
_UNWANTED_PASSES = (
    "cpu-parallel-task-assigner",
    "cse_barrier_expander",
    "small-while-loop-hoisting",
)


def compiler_options(
    mesh: Mesh, effort: Effort, *unwanted_passes: str
) -> dict[str, int | str] | None:
    """Return XLA's options for a CPU, with any further passes switched off, or None for a GPU."""
    if mesh.devices.flat[0].platform != "cpu":
        return None
    passes = ",".join(_UNWANTED_PASSES + unwanted_passes)
    options = CPU_OPTIONS if effort is Effort.FULL else QUICK_CPU_OPTIONS
    return known_options(options) | {"xla_disable_hlo_passes": passes}


def known_options(options: dict[str, int]) -> dict[str, int | str]:
    """Return the options that the installed XLA knows. They only tune, so any can be left out."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


@cache
def _is_known(name: str, value: int) -> bool:
    try:
        with jax.default_device("cpu"):
            jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
