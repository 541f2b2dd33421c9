"""Every use of JAX's private and unstable names, so that a new release breaks this file at most.

Each function says what is lost if its name is gone. Importing this module does not import JAX.
"""

import copyreg
import logging
import sys
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

BACKEND_LOGGER = logging.getLogger("jax._src.xla_bridge")
"""Where JAX logs the faults of its back ends. If it is renamed, they are shown only in the log."""


def _private(module: str, name: str, default: object = None) -> Any:
    return getattr(sys.modules.get(f"jax._src.{module}"), name, default)


def has_jax_started() -> bool:
    """Tell whether JAX has started its devices. If that cannot be told, no fork is refused."""
    return bool(_private("xla_bridge", "_backends"))


def local_settings() -> list[tuple[Any, object]] | None:
    """Return the settings of JAX that this thread has changed, or None if that cannot be told.

    Each is a function that makes a context, with the value to call it with.
    """
    if "jax" not in sys.modules:
        return []
    if not _private("config", "trace_context"):  # A user's own context would go unnoticed.
        return None
    try:
        states = list(_private("config", "config_states").values())
        return [(state, state.value) for state in states if state.value is not state.get_global()]
    except AttributeError:
        return None


def trace_context() -> Hashable:
    """Return what `jax.jit` tells programs apart by in this thread, or else only JAX's settings."""
    if "jax" not in sys.modules:
        return None
    jax = sys.modules["jax"]
    with jax.default_device(None):  # The package's programs name their own devices.
        return _private("config", "trace_context", lambda: repr(jax.config.values))()


def used_inputs(jaxpr: Any, used_outputs: list[bool] | bool) -> list[bool]:
    """Tell which inputs of a program these outputs need. If that cannot be told, all count."""
    try:
        from jax.interpreters.partial_eval import dce_jaxpr
    except ImportError:
        return [True] * len(jaxpr.invars)
    return dce_jaxpr(jaxpr, used_outputs)[1]


def serialisers() -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return the functions that save and load compiled code, or raise if nothing can be cached."""
    from jax.experimental.layout import Layout
    from jax.experimental.serialize_executable import deserialize_and_load, serialize

    # In JAX 0.12 this constant is no longer itself once it has been pickled. The results of a
    # loaded program would then have types that match no others.
    copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))
    return serialize, deserialize_and_load


def pytree_registration(kind: type) -> Callable[[type], object]:
    """Return a function that registers a class with JAX, as `kind` is registered in this process.

    If that cannot be told, it takes the class's own `tree_flatten`, or else its dataclass fields.
    """
    from jax import tree_util

    if entry := _private("tree_util", "_registry", {}).get(kind):
        rules = {"flatten_func": entry.to_iter, "unflatten_func": entry.from_iter}
        return partial(tree_util.register_pytree_node, **rules)
    has_rules = hasattr(kind, "tree_flatten")
    return tree_util.register_pytree_node_class if has_rules else tree_util.register_dataclass


def outside_any_trace() -> AbstractContextManager[object]:
    """Return a context in which JAX computes at once, even within a user's `jit` or `grad`."""
    import jax

    return getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)()
