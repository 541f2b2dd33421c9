"""Noticing that this process is a fork of one in which JAX had started.

JAX's threads do not survive a fork, so any work that such a process gave it would wait for ever.
"""

import os
import sys

from npg_jax.errors import InputError

_is_forked_from_jax = False


def is_forked_from_jax() -> bool:
    """Whether this process is a fork of one in which JAX had started."""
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
    """JAX has no public way to ask whether it has started. Without the private one, assume so."""
    global _is_forked_from_jax
    bridge = sys.modules.get("jax._src.xla_bridge")
    _is_forked_from_jax = "jax" in sys.modules and bool(getattr(bridge, "_backends", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
