"""What this process may use of its machine: its cores, memory, threads and cards.

The module also notices when the process is a fork of one in which JAX had started. JAX's threads do
not survive a fork, so any work that such a process gave to JAX would wait for ever. The package
imports this module first, so it must import nothing heavy.
"""

import contextlib
import math
import os
import platform
import re
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path, PurePosixPath
from typing import TypeVar

from npg_jax.errors import InputError
from npg_jax.numerics.jax_internals import has_jax_started, local_settings, trace_context

IMPORTED_AT = time.time()
"""When this process began to import the package."""

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

_CUDA_PLUGIN = re.compile(r"jax[-_](cuda\d+)[-_](plugin|pjrt)")
UNUSABLE_CARD = "This machine has an NVIDIA card that JAX cannot use."


def check_kind(kind: str) -> None:
    """Raise an `InputError` unless `kind` is `auto`, `cpu` or `gpu`."""
    if kind not in ("auto", "cpu", "gpu"):
        raise InputError(f"Unknown device {kind!r}. Choose from auto, cpu, gpu.")


def has_nvidia_card() -> bool:
    """Tell whether the machine has NVIDIA's driver, whether or not JAX can use it."""
    return Path("/proc/driver/nvidia/version").exists() or shutil.which("nvidia-smi") is not None


def installed_versions() -> dict[str, str]:
    """Return the version of each installed library, without importing any of them."""
    from importlib import metadata

    # Of two copies of a library, the one that is earlier on the path is imported.
    return {found.name or "": found.version for found in reversed([*metadata.distributions()])}


def plugin_mismatch(versions: dict[str, str]) -> str:
    """Name any CUDA plugin that is of another release than jaxlib, and say how to mend that."""
    wanted = versions.get("jaxlib")
    stale = {
        f"{name} {version}": plugin[1]
        for name, version in sorted(versions.items())
        if (plugin := _CUDA_PLUGIN.fullmatch(name)) and _release(version) != _release(wanted or "")
    }
    if not wanted or not stale:
        return ""
    extras = ",".join(sorted(set(stale.values())))
    return (
        f"JAX's CUDA plugin ({', '.join(stale)}) does not match jaxlib {wanted}. "
        f"Run `pip install 'jax[{extras}]=={wanted}'`, and start Python again."
    )


def _release(version: str) -> str:
    """Return the leading numbers of a version, which are all that JAX compares."""
    return re.sub(r"\.?[^\d.].*", "", version)


def card_advice() -> str:
    """Say what to change so that JAX can use the machine's NVIDIA card."""
    versions = installed_versions()
    if not any(map(_CUDA_PLUGIN.fullmatch, versions)):
        return "Install the cuda extra, as in `pip install '.[cuda]'`, and check the driver."
    names = [name for name in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES") if name in os.environ]
    settings = "".join(f", and whether {name}={os.environ[name]!r} hides it" for name in names)
    return plugin_mismatch(versions) or f"Check the card's driver with `nvidia-smi`{settings}."


def process_name() -> str:
    """Return text that tells this process from any other, on any host."""
    return f"{platform.node()} {os.getpid()} {IMPORTED_AT}"


def processor() -> dict[str, str]:
    """Return the first core's model and features, where the system lists them."""
    text = _read(Path("/proc/cpuinfo")).partition("\n\n")[0]
    fields = re.findall(r"(?m)^(vendor_id|cpu family|model name|flags|Features)\s*: (.*)", text)
    return {"machine": platform.machine(), **dict(fields)}


@contextlib.contextmanager
def compiler_flags() -> Iterator[None]:
    """Set the options that XLA takes only from the environment, just while it starts.

    XLA's tiled emitter makes scalar loops of the round's simplest operations, so it is switched
    off. The rest of the round is long chains of dependent operations. AVX-512 has the registers for
    four of those at once, so there XLA is asked to interleave four vectors in each loop.
    """
    if "XLA_FLAGS" in os.environ:
        yield
        return
    interleave = ",-force-vector-interleave=4" * ("avx512f" in processor().get("flags", ""))
    options = f"xla_cpu_disable_tiled_emitter{interleave}"
    os.environ["XLA_FLAGS"] = f"--xla_backend_extra_options={options}"
    try:
        yield
    finally:
        del os.environ["XLA_FLAGS"]


_core_limit: int | None = None


def limit_cores(count: int) -> None:
    """Make `cores` return no more than `count`, as when Dask has given this process so many."""
    global _core_limit
    _core_limit = count


def cores() -> int:
    """Return the number of cores that the process may use, within any limit of its container."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    counts += [_core_limit] if _core_limit else []
    for group in _groups("cpu"):
        first_version = (_read(group / f"cpu.cfs_{name}_us") for name in ("quota", "period"))
        limit = _read(group / "cpu.max") or " ".join(first_version)
        if quota := re.fullmatch(r"(\d+) (\d+)", limit):
            counts.append(math.ceil(int(quota[1]) / int(quota[2])))
    return min(count or 1 for count in counts)


def memory() -> int:
    """Return the machine's memory in bytes, or the limit of the container if that is lower."""
    import psutil

    names = ("memory.max", "memory.limit_in_bytes")
    limits = (_read(group / name) for group in _groups("memory") for name in names)
    return min([psutil.virtual_memory().total, *map(int, filter(str.isdigit, limits))])


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and its parents, in either version of cgroups."""
    for controllers, path in re.findall(r"(?m)^\d+:([^:\n]*):/(.*)", _read(_MEMBERSHIP)):
        if not controllers or controller in controllers.split(","):
            root, own = _CGROUPS / (controllers and controller), PurePosixPath(path)
            yield from (root / group for group in (own, *own.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


_is_forked_from_jax = False


def is_forked_from_jax() -> bool:
    """Tell whether this process is a fork of one in which JAX had started."""
    return _is_forked_from_jax


def refuse_fork() -> None:
    """Raise an `InputError` if JAX cannot work in this process."""
    if _is_forked_from_jax:
        raise InputError(
            "This process was forked after JAX had started, and JAX would hang in it. Start "
            'processes by spawn: use multiprocessing.get_context("spawn").Pool(), or give '
            'gymnasium.make_vec the argument vector_kwargs={"context": "spawn"}.'
        )


def _note_fork() -> None:
    """Note in a forked process whether JAX had started in its parent."""
    global _is_forked_from_jax
    _is_forked_from_jax = has_jax_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


T = TypeVar("T")
R = TypeVar("R")


def threads() -> int:
    """Return the number of items that `in_parallel` works on at once."""
    return min(cores(), 8)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads())


if hasattr(os, "register_at_fork"):  # A forked process has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Map a function over items on threads. The function must not itself call `in_parallel`.

    JAX keeps its settings for each thread apart, so the threads are given those of the caller. If
    some cannot be handed over, such as a user's own context, the caller's thread does the work.
    """
    items, settings, context = list(items), local_settings(), trace_context()
    if settings is None:
        return list(map(function, items))

    def attempt(item: T) -> list[R]:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return [function(item)] if trace_context() == context else []

    attempts = zip(items, list(_pool().map(attempt, items)), strict=True)
    return [done[0] if done else function(item) for item, done in attempts]
