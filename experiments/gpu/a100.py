"""Compiling for an A100 on a machine that has none, and reading what its programs would launch."""

import os
import re
import tempfile
import threading
import warnings
from collections.abc import Hashable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding
from jax.stages import Wrapped

import npg_jax
from npg_jax.engine import statistics
from npg_jax.engine.devices import Devices
from npg_jax.engine.kernel import Kernel, kernel
from npg_jax.errors import InputError
from npg_jax.run import batch

PyTree: TypeAlias = Any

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


class Compilation(NamedTuple):
    """One program that a sweep had compiled."""

    name: str
    """`init`, `advance`, `summarise` or `entry`."""
    seconds: float
    """The CPU time of tracing and compiling it, with that of child processes such as ptxas."""
    program: CompiledProgram


@dataclass(frozen=True)
class AbsentCard(Devices):
    """Devices that hold only the shapes of arrays, and give zeros for whatever is fetched."""

    fetches: list[int] = field(default_factory=list, compare=False)
    """The bytes of each fetch."""

    def fetch(self, tree: PyTree) -> PyTree:
        """Return zeros in the shapes of these arrays, and record their total size."""
        fetched = jax.tree.map(lambda array: np.zeros(array.shape, array.dtype), tree)
        self.fetches.append(sum(leaf.nbytes for leaf in jax.tree.leaves(fetched)))
        return fetched


class SweepCompiler:
    """Follows a sweep, and compiles for an A100 each program that it calls, in place of running it.

    A call returns only the shapes of its results. So a program that is not listed in `follow`
    raises an error when it is given them, and cannot be left out of the count unnoticed.

    Args:
        lists_launches: Whether to keep XLA's list of each program's launches.

    Attributes:
        compilations: The programs that were compiled, in order.
        devices: The devices that the sweep was given.
    """

    def __init__(self, lists_launches: bool = False):
        self._card, self._lists_launches, self._lock = mesh(), lists_launches, threading.Lock()
        self._results: dict[Hashable, PyTree] = {}
        self.compilations: list[Compilation] = []
        self.devices = AbsentCard(Devices.find("cpu").at_most(1).mesh, "gpu")

    @property
    def seconds(self) -> float:
        """The CPU time of all the compilations."""
        return sum(compilation.seconds for compilation in self.compilations)

    def follow(self, config: str | dict[str, Any]) -> "SweepCompiler":
        """Go through `npg_jax.simulate(config)` with nothing cached, and return `self`."""

        def kernel_for_card(devices: Devices, *choices: Any) -> Kernel:
            init, advance = kernel(Devices(self._card, "gpu"), *choices)
            return Kernel(self._stand_in("init", init), self._stand_in("advance", advance))

        jax.clear_caches()
        summarise = self._stand_in("summarise", statistics.summariser(self._card))
        stand_ins: dict[str, object] = {
            "run.batch._entry": self._stand_in("entry", batch._entry),
            "engine.statistics.summariser": lambda mesh: summarise,
            "engine.kernel.kernel": kernel_for_card,
            "engine.cache.Program.compiled": lambda program, *_: program.function,
        }
        with ExitStack() as stack:
            for name, stand_in in stand_ins.items():
                stack.enter_context(mock.patch(f"npg_jax.{name}", stand_in))
            stack.enter_context(mock.patch.object(Devices, "find", return_value=self.devices))
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of zero results.
                npg_jax.simulate(config, progress=False)
        return self

    def _stand_in(self, name: str, function: Wrapped) -> Any:
        """Return a function that compiles `function` whenever `jax.jit` would have to."""

        def call(*arguments: PyTree) -> PyTree:
            arguments = jax.tree.map(self._on_card, arguments)
            key = (function, jax.tree.structure(arguments), *jax.tree.leaves(arguments))
            with self._lock:  # CPU time is the whole process's, so programs must take turns.
                if key not in self._results:
                    self._results[key] = self._compile(name, function, arguments)
            return self._results[key]

        return call

    def _on_card(self, value: Any) -> Any:
        """Move an array's shape or a mesh to the card, and leave any other static value alone."""
        if isinstance(value, Mesh):
            return self._card
        if not hasattr(value, "dtype"):
            return value
        dtype, whole = (
            jax.dtypes.canonicalize_dtype(value.dtype),
            NamedSharding(self._card, jax.P()),
        )
        is_weak = getattr(value, "weak_type", False)
        return jax.ShapeDtypeStruct(value.shape, dtype, sharding=whole, weak_type=is_weak)

    def _compile(self, name: str, function: Wrapped, arguments: PyTree) -> PyTree:
        """Compile a function for the card, and return the shapes of its results."""
        with tempfile.TemporaryDirectory() as dump:
            started = _cpu_seconds()
            lowered = function.lower(*arguments)
            compiled = lowered.compile({"xla_dump_to": dump} if self._lists_launches else None)
            seconds = _cpu_seconds() - started
            thunks = "".join(map(Path.read_text, Path(dump).glob("*.thunk_sequence.txt")))
        program = CompiledProgram(thunks, compiled.as_text() or "")
        self.compilations.append(Compilation(name, seconds, program))
        return lowered.out_info


def _cpu_seconds() -> float:
    """Return the CPU time of this process and of the children that it has waited for."""
    return sum(os.times()[:4])
