"""A cache of compiled programs on disk, so that a second run neither traces nor compiles.

JAX's own cache finds a program by its traced code, and tracing takes half a second for each policy.
Here a program that holds only the package's code is found by its name, without tracing. A program
with a user's code is traced in every process and found by the traced code, because nothing less
shows every edit that could change it.

Each key also covers the package's source, JAX and its settings, the hardware and the shapes of the
arguments. The cache only saves time, so any fault in reading or writing it leads to compiling.
Loading an entry runs its code, so only entries that no other user can have written are loaded.
"""

import contextlib
import gzip
import hashlib
import os
import pickle
import re
import stat
import sys
import tempfile
import warnings
import weakref
from collections.abc import Callable, Hashable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib
import numpy as np
import platformdirs
import scipy
from jax.stages import Compiled, Wrapped
from jax.tree_util import PyTreeDef

from npg_jax.engine import machine
from npg_jax.engine.devices import Devices
from npg_jax.errors import Caution
from npg_jax.numerics.arrays import PyTree
from npg_jax.numerics.jax_internals import serialisers, trace_context

MOST_BYTES = 256_000_000
"""The size of the cache beyond which the programs that were used longest ago are removed."""

_PACKAGE = Path(__file__).parents[1]
_SUFFIX = ".npg-program"
_in_memory = weakref.WeakKeyDictionary[Wrapped, dict[Hashable, Compiled]]()

# A user may have switched on JAX's own cache. Code that comes from there must not be saved here,
# because it is saved without its machine code, and fails only when it is run.
_jax_cache_hits = 0


def _count_jax_cache_hits(event: str, **details: object) -> None:
    global _jax_cache_hits
    _jax_cache_hits += event == "/jax/compilation_cache/cache_hits"


jax.monitoring.register_event_listener(_count_jax_cache_hits)


class Program(NamedTuple):
    """A function that is compiled only if no cache holds it. Call it as you would the function."""

    function: Wrapped
    """A function from `jax.jit`. If it holds a user's code, it must keep its unused arguments."""
    devices: Devices
    """The devices that it runs on. They say whether the disk may be used."""
    name: str
    """Text that tells the function, with its compiler's options, from all others in the package."""
    has_own_code: bool = False

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Return what the function returns for these arguments."""
        return self.compiled(arguments)(*arguments)

    def compiled(
        self, arguments: tuple[PyTree, ...], on_compile: Callable[[], None] = lambda: None
    ) -> Compiled | Wrapped:
        """Return the code for arguments of these shapes, from memory, the disk or the compiler.

        Args:
            arguments: The function's arguments. Only their shapes and types matter.
            on_compile: Called just before the code is compiled, if that is needed.
        """
        if any(getattr(jax.config, name) for name in ("jax_disable_jit", "jax_debug_nans")):
            return self.function  # These aids to debugging do not work on compiled code.
        known = _in_memory.setdefault(self.function, {})
        key = _shapes(arguments), trace_context()
        if key not in known:
            known[key] = _load_or_compile(self, arguments, on_compile)
        return known[key]


def folder() -> Path | None:
    """Return the cache's folder: `JAX_COMPILATION_CACHE_DIR`, or else the user's cache folder.

    If that is not a local folder of the user's own, warn once and return None.
    """
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if re.match(r"[A-Za-z][\w+.-]+://", chosen):
        _warn_once(f"{chosen} is not a local folder. Set JAX_COMPILATION_CACHE_DIR to one.")
        return None
    path = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("npg-jax")
    with contextlib.suppress(OSError):  # A folder that is missing will be made private.
        if _others_can_write(path.stat()):
            _warn_once(
                f"other users can write to {path}, and could put code there for you to run. Set "
                "JAX_COMPILATION_CACHE_DIR to a folder of your own, or use `chmod go-w` on this "
                "one if it is yours."
            )
            return None
    return path


@cache
def _warn_once(cause: str) -> None:
    warnings.warn(f"Compiled code is not cached, because {cause}", Caution, stacklevel=1)


def _others_can_write(status: os.stat_result) -> bool:
    """Tell whether anyone but this user and root may change a file or a folder."""
    if not hasattr(os, "geteuid"):  # Windows keeps its permissions elsewhere.
        return False
    is_shared = bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
    return is_shared or status.st_uid not in (0, os.geteuid())


def _load_or_compile(
    program: Program, arguments: tuple[PyTree, ...], on_compile: Callable[[], None]
) -> Compiled:
    """Load the program from the disk, or else compile it and save it there, where that is safe."""
    function, devices, name, has_own_code = program
    place = folder() if devices.uses_cache and not _is_package_edited() else None
    lowered = function.lower(*arguments) if place and has_own_code else None
    traced = lowered.as_text() if lowered else ""
    if lowered and not _shows_everything(traced, arguments):
        place = None
    path = place / f"{_key(devices, name + traced, arguments)}{_SUFFIX}" if place else None
    if path:
        with contextlib.suppress(Exception):  # A damaged entry raises nearly anything.
            return _load(path, devices, arguments, lowered.out_tree if lowered else None)
    on_compile()
    hits_before = _jax_cache_hits
    compiled = (lowered or function.lower(*arguments)).compile()
    if path and _jax_cache_hits == hits_before:
        with contextlib.suppress(Exception):  # The disk may be full, or JAX may have changed.
            _save(path, compiled, with_tree=not has_own_code)
            _remove_oldest(path.parent)
    return compiled


# Keys.


def _key(devices: Devices, code: str, arguments: PyTree) -> str:
    """Return a digest of everything that decides a compiled program."""
    settings = {
        name: value
        for name, value in jax.config.values.items()
        if not re.search("cache|platform|default_device", name)  # These change no program.
    }
    hardware = [
        (device.id, device.device_kind, device.client.platform_version)
        for device in devices.mesh.devices.flat
    ]
    described = repr([_software(), settings, devices.kind, hardware, _shapes(arguments)])
    without_addresses = re.sub(r" at 0x\w+", "", described)
    return hashlib.sha256((without_addresses + code).encode(errors="replace")).hexdigest()[:32]


def _shapes(arguments: PyTree) -> Hashable:
    """Describe the arguments' tree, and each array's shape and type.

    JAX may or may not divide an empty array among the devices, and compiled code depends on which.
    """
    leaves, tree = jax.tree.flatten(arguments)
    types = ((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in leaves)
    return tree, *types, *(getattr(x, "is_fully_replicated", True) for x in leaves if not x.size)


def _shows_everything(code: str, arguments: PyTree) -> bool:
    """Tell whether a traced program's text is all that decides what it computes.

    That is not so if it calls back into Python. Nor is it so if JAX has changed the list of its
    arguments, by dropping unused ones or by passing the code's constant arrays as further ones.
    """
    signature = code.partition("@main(")[2].partition("\n")[0]
    return "callback" not in code and signature.count("%arg") == len(jax.tree.leaves(arguments))


@cache
def _software() -> list[object]:
    """Describe the code that traces and compiles, and the processor that it compiles for."""
    source = [hashlib.sha256(path.read_bytes()).hexdigest() for path in _files(_PACKAGE)]
    # JAX's files are too many to read at every start. An edit changes their times.
    jax_times = [path.stat().st_mtime_ns for path in _files(Path(jax.__file__).parent)]
    versions = [library.__version__ for library in (jax, jaxlib, np, scipy)]
    flags = os.environ.get("XLA_FLAGS")
    return [source, jax_times, versions, sys.version, flags, machine.processor()]


@cache
def _is_package_edited() -> bool:
    """Tell whether the package's source has changed since this process began to import it.

    The process would then save old code under a key that describes the new source.
    """
    _software()  # The source is read first, so that an edit just after this check is not in a key.
    return any(path.stat().st_mtime > machine.IMPORTED_AT for path in _files(_PACKAGE))


def _files(package: Path) -> list[Path]:
    return sorted(package.rglob("*.py"))


# Entries. Each is one file, whose gzip checksum shows any damage.


def _load(path: Path, devices: Devices, arguments: PyTree, out_tree: PyTreeDef | None) -> Compiled:
    with path.open("rb") as file:
        if _others_can_write(os.fstat(file.fileno())):  # The folder may once have been shared.
            raise PermissionError(path)
        program, saved_tree = pickle.loads(gzip.decompress(file.read()))
    with contextlib.suppress(OSError):  # A cache that is read-only still serves.
        path.touch()
    in_tree, on = jax.tree.structure((arguments, {})), list(devices.mesh.devices.flat)
    _, load = serialisers()
    return load(program, in_tree, out_tree or saved_tree, on[0].client, on)


def _save(path: Path, compiled: Compiled, with_tree: bool) -> None:
    """Write an entry under another name and then rename it, so that no reader sees half of it.

    The tree of the results is left out for a user's code, whose classes may not be importable.
    """
    serialize, _ = serialisers()
    program, _, out_tree = serialize(compiled)
    content = gzip.compress(pickle.dumps((program, out_tree if with_tree else None)), 1)
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    handle, unfinished = tempfile.mkstemp(_SUFFIX, "unfinished-", path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(content)
        Path(unfinished).replace(path)
    finally:
        Path(unfinished).unlink(missing_ok=True)


def _remove_oldest(folder: Path) -> None:
    """Bring the cache down to `MOST_BYTES`. Other programs' files in the folder are left alone."""
    entries = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
