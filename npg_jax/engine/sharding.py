"""How arrays are spread over a mesh of devices, and how its programs are compiled."""

from functools import cache
from typing import Any

import jax
from jax.sharding import Mesh, PartitionSpec

ROWS, RECORDED_ROWS = PartitionSpec("rows"), PartitionSpec(None, None, "rows")
EVERYWHERE = PartitionSpec()

CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Lets the carried state be updated in place.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# Each core is a device with its own rows, so splitting those again only adds hand-overs.
# The second pass would remove the barriers of `once` before fusion.
_UNWANTED_PASSES = ("cpu-parallel-task-assigner", "cse_barrier_expander")


def compiler_options(mesh: Mesh, *unwanted_passes: str) -> dict[str, Any] | None:
    if mesh.devices.flat[0].platform != "cpu":
        return None
    passes = ",".join(_UNWANTED_PASSES + unwanted_passes)
    return known_options(CPU_OPTIONS) | {"xla_disable_hlo_passes": passes}


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those that this XLA has. They only tune, and its releases are free to drop them."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
