"""Compiling for an A100 on a machine that has none, and reading what the program would launch."""

import os
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding

from npg_jax.errors import InputError

_LIMITS = {  # NVIDIA's figures for the 40 GB card.
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 42_331_013_120,
    "memory_bandwidth": 1_555_200_000_000,
    "cuda_compute_capability": "{major: 8}",
}


def mesh() -> Mesh:
    """Return a mesh of one A100, which can be compiled for but cannot run anything."""
    limits = " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
    card = f'gpu_device_info {{{limits}}} platform_name: "CUDA"'
    card += " dnn_version_info {major: 9 minor: 10}"
    try:
        found = topologies.get_topology_desc("a100", "cuda", target_config=card, topology="1x1x1")
    except (RuntimeError, NotImplementedError):
        mend = "Install it with `pip install '.[cuda-compile]'`."
        raise InputError(f"JAX's CUDA compiler is missing. {mend}") from None
    return Mesh(np.array(found.devices), ("rows",))


class LaunchCounts(NamedTuple):
    """How often a program launches something on the card, and how often the host waits."""

    launches: float = 0
    """Kernels and copies."""
    syncs: float = 0
    """Times that the host reads a condition back."""

    def plus(self, other: "LaunchCounts", times: float = 1) -> "LaunchCounts":
        """Return these counts plus `times` times the other counts."""
        return LaunchCounts(
            self.launches + times * other.launches, self.syncs + times * other.syncs
        )


class CompiledProgram(NamedTuple):
    """The compiler's output for one function."""

    thunks: str
    """XLA's list of what it launches."""
    text: str

    @classmethod
    def compile(cls, function: Any, card: Mesh, arguments: Any, **static: Any) -> "CompiledProgram":
        """Compile a jitted function for arguments shaped and sharded like these."""

        def on_card(array: Any) -> jax.ShapeDtypeStruct:
            spec = getattr(getattr(array, "sharding", None), "spec", jax.P())
            return jax.ShapeDtypeStruct(
                array.shape, array.dtype, sharding=NamedSharding(card, spec)
            )

        with tempfile.TemporaryDirectory() as dump:
            lowered = function.lower(*jax.tree.map(on_card, arguments), **static)
            compiled = lowered.compile({"xla_dump_to": os.fspath(dump)})
            (thunks,) = Path(dump).glob("*.thunk_sequence.txt")
            return cls(thunks.read_text(), compiled.as_text())

    def work(self, turns: float = 0) -> LaunchCounts:
        """Count one call's launches, if each loop of unknown length goes round `turns` times."""
        entry = re.findall(r"(?m)^ENTRY (\S+)", self.text)[0]
        return self._work(self.thunks, entry, turns)

    def _work(self, listing: str, computation: str, turns: float) -> LaunchCounts:
        """The listing's loops are in the order of the computation's, which has their lengths."""
        text = re.findall(rf"(?ms)^(?:ENTRY )?{re.escape(computation)} .*?^}}", self.text)[0]
        loops, total = iter(re.findall(r" while\(.*", text)), LaunchCounts()
        indent = re.findall(r"(?m)^( *)\d+: ", listing)[0]
        for thunk in re.split(rf"(?m)^{indent}\d+: ", listing)[1:]:
            if not thunk.startswith("kWhile"):
                launches = len(re.findall(r"(?m)^(?: *\d+: )?k[A-Z]", thunk))
                total = total.plus(LaunchCounts(launches, syncs=thunk.startswith("kConditional")))
                continue
            loop, (condition, body) = next(loops), thunk.split("body:\n", 1)
            each = self._work(body, re.findall(r"body=([^\s,]+)", loop)[0], turns)
            if length := re.findall(r'"known_trip_count":\{"n":"(\d+)"', loop):
                total = total.plus(each, int(length[0]))
            else:
                check = LaunchCounts(len(re.findall(r"\d+: k", condition)), syncs=1)
                total = total.plus(each, turns).plus(check, turns + 1)
        return total
