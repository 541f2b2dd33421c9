"""Process-wide JAX settings. The command line makes them; the library leaves them to its user."""

import hashlib
import logging
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

from npg_jax.cli import console
from npg_jax.engine import devices, machine
from npg_jax.engine.devices import Devices


def start(kind: str, use_cache: bool) -> Devices:
    """Call before anything starts JAX, as a user's file may."""
    kind = kind.casefold()
    if kind == "cpu":  # Starting CUDA would take most of a card's memory.
        jax.config.update("jax_platforms", "cpu")
    # The note below gives the hint that this logger would, in this package's terms.
    logging.getLogger("jax._src.xla_bridge").addFilter(lambda r: "NVIDIA GPU" not in str(r.msg))
    if use_cache:
        _use_cache()
    else:
        jax.config.update("jax_enable_compilation_cache", False)
    found = Devices.find(kind)
    if kind == "auto" and found.kind == "cpu" and devices.has_nvidia_card():
        console.note(f"This machine has an NVIDIA card that JAX cannot use. {devices.CUDA_MEND}")
    return found


def _use_cache() -> None:
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Code compiled for one CPU may crash on another, and clusters share home folders.
    cpu = hashlib.sha256(repr(machine.processor()).encode()).hexdigest()[:12]
    own = platformdirs.user_cache_path("npg-jax") / cpu
    folder, show = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(own)), warnings.showwarning
    jax.config.update("jax_compilation_cache_dir", folder)

    def show_or_discard(message: Any, *details: Any, **more: Any) -> None:
        if found := re.search(r"persistent compilation cache entry for '(\w+)", str(message)):
            _discard_damaged(Path(folder), found[1])
        else:
            show(message, *details, **more)

    warnings.showwarning = show_or_discard


def _discard_damaged(folder: Path, program: str) -> None:
    """A kill or a full disk can leave half an entry, which JAX would warn of for ever.

    Its warning names only the program, whose other entries other jobs may be using.
    """
    from jax._src.compilation_cache import decompress_executable

    for entry in folder.glob(f"{program}*-cache"):
        try:
            decompress_executable(entry.read_bytes())
        except OSError:
            continue
        except Exception:  # Which one depends on the compression that JAX found installed.
            entry.unlink(missing_ok=True)
