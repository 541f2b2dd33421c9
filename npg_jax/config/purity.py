"""Finding out whether a user's function is pure, by tracing it twice.

JAX runs a function's Python code only while it traces, and not in every round. A number drawn from
NumPy's generator is therefore frozen into the compiled round, and so is a Python counter.
"""

import hashlib
import os
import pickle
import random
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from npg_jax.config.fingerprints import fingerprint, reachable

retracing = jax.make_user_context(None)
"""Under a new value, JAX traces a jitted function again and does not use its earlier trace."""

MEND = (
    "Take random numbers from `view.random` (`evidence.random` in a belief, `offer.random` in a "
    "follower), and keep whatever changes in the state that step returns."
)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class Program(NamedTuple):
    """A summary of the program that JAX traced from some code."""

    digest: str
    """A digest of the operations and the constants. It differs between releases of JAX."""
    has_callbacks: bool
    """Whether the program gets values from Python while it runs, as by `jax.pure_callback`."""
    outer_tracers: list[int]
    """The ids of the values of an enclosing `jit`, `grad` or `vmap` that the code read."""


def traced(function: Callable[..., Any], *arguments: Any) -> Program:
    """Trace the function afresh, and summarise the program."""

    def arrays(*arguments: Any) -> list[Any]:
        leaves = jax.tree.leaves(function(*arguments))
        return [leaf for leaf in leaves if isinstance(leaf, jax.Array | np.number | float | int)]

    jaxpr = jax.make_jaxpr(arrays)(*arguments)
    digest = hashlib.sha256(re.sub(r"0x[0-9a-fA-F]+", "", str(jaxpr)).encode())
    has_callbacks, tracers = False, []
    for item in _equations_and_constants(jaxpr):
        if isinstance(item, jax.core.Tracer):
            tracers.append(id(item))
        elif hasattr(item, "primitive"):
            has_callbacks |= "callback" in item.primitive.name and bool(item.outvars)
        else:
            digest.update(fingerprint(item).encode())
    return Program(digest.hexdigest(), has_callbacks, tracers)


def _equations_and_constants(jaxpr: Any) -> Iterator[Any]:
    """Those of nested programs come too. The text of a program leaves out arrays' values."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield equation
        yield from (x.val for x in equation.invars if isinstance(x, Literal) and np.ndim(x.val))
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else [value]:
                if hasattr(inner, "eqns"):
                    yield from _equations_and_constants(inner)


class Verdict(NamedTuple):
    """What two traces of a function showed."""

    impurity: str | None
    """Why the function is not pure, if it is not."""
    changes_python_values: bool
    """Whether it changes a Python value outside its state, which both traces may have survived."""


def examine(function: Callable[..., Any], call: Callable[[], Any]) -> Verdict:
    """Trace `call`, which calls the user's `function`, twice, and compare what each trace did.

    Only changes made by the second trace count. So a function may fill a cache, import a module or
    seed a generator, because doing that again changes nothing.
    """
    from unittest import mock

    with retracing(object()):
        first = traced(call)
    generators, values = _generator_states(function), fingerprint(function)
    try:
        # A generator that is made without a seed gets one through this name.
        with (
            mock.patch.object(random, "_urandom", wraps=os.urandom, create=True) as entropy,
            retracing(object()),
        ):
            second = traced(call)
    except Exception:  # It has kept a traced value from the first time.
        return Verdict("it failed when it was traced a second time", True)
    if entropy.called or _generator_states(function) != generators:
        return Verdict("it draws random numbers from NumPy or Python", True)
    differs = "it gave other code when it was traced a second time" if second != first else None
    return Verdict(differs, fingerprint(function) != values)


def _generator_states(function: Callable[..., Any]) -> list[bytes]:
    """The states of the two global generators, and of those that the function can reach."""
    found = [x for x in reachable(function) if isinstance(x, _GENERATORS)]
    own = [x for x in found if not isinstance(x, random.SystemRandom)]  # That one has no state.
    return [pickle.dumps(x) for x in (np.random.get_state(), random.getstate(), *own)]  # noqa: NPY002
