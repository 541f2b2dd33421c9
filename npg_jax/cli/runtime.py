"""Process-wide JAX settings. The command line makes them; the library leaves them to its user."""

import hashlib
import logging
import os
import shutil
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

from npg_jax.cli import console, processor
from npg_jax.engine import devices
from npg_jax.engine.devices import Devices


def prepare(use_cache: bool) -> None:
    """Call before anything starts JAX's backend."""
    devices.use_every_core()
    # `find_devices` gives the hint that this logger would, in this package's terms.
    logging.getLogger("jax._src.xla_bridge").addFilter(lambda r: "NVIDIA GPU" not in str(r.msg))
    if not use_cache:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # Code compiled for one CPU may crash on another, and clusters share home folders.
        cpu = hashlib.sha256(repr(processor.description()).encode()).hexdigest()[:12]
        folder = platformdirs.user_cache_path("npg-jax") / cpu
        jax.config.update("jax_compilation_cache_dir", str(folder))
        _discard_when_damaged(folder)


def _discard_when_damaged(folder: Path) -> None:
    """A kill or a full disk can leave half an entry, which JAX would warn of for ever."""
    show = warnings.showwarning

    def show_or_discard(message: Any, *details: Any, **more: Any) -> None:
        if "persistent compilation cache" in str(message):
            shutil.rmtree(folder, ignore_errors=True)
        else:
            show(message, *details, **more)

    warnings.showwarning = show_or_discard


def find_devices(kind: str) -> Devices:
    found = Devices.find(kind.casefold())
    if kind == "auto" and found.kind == "cpu" and devices.has_nvidia_card():
        console.note(f"This machine has an NVIDIA card that JAX cannot use. {devices.CUDA_MEND}")
    return found
