"""Tracing a round that holds a user's code, before any sweep plays it.

JAX runs a function's Python code only while it traces, and not in every round. A number drawn from
NumPy's generator is therefore frozen into the compiled round, and so is a Python counter. This
module refuses such impure code by tracing it twice. It also gives a digest of what the code does.
Only that shows a change to a file that a step reads, if it is too small for a replay to see.
"""

import contextlib
import hashlib
import os
import pickle
import random
import re
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import FunctionType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from npg_jax.engine.game import Game, is_traced
from npg_jax.engine.machine import refuse_fork
from npg_jax.engine.round import State
from npg_jax.engine.trials import init_state, one_by_one, play_round
from npg_jax.errors import InputError
from npg_jax.numerics.jax_internals import outside_any_trace
from npg_jax.plugins.fingerprints import fingerprint, is_users, reachable

retracing = jax.make_user_context(None)
"""Under a new value of this, JAX traces a jitted function again and ignores its earlier trace."""

_EXAMINED: ContextVar[dict[object, str | None] | None] = ContextVar("examined", default=None)
"""Inside `checking_purity`, the warning, if any, about each function that has been examined."""
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_PYTHONS_GENERATOR = random.uniform.__self__  # type: ignore[attr-defined]
_RUNS_ONCE = "Its Python code runs only while JAX traces it, and not in every round."
_REMEDY = (
    "Take random numbers from `view.random` (`evidence.random` in a belief, `offer.random` in a "
    "follower), and keep whatever changes in the state that step returns."
)
_TRIALS, _ROUNDS = 4, 64  # This much is played of code that calls back into Python.


class Inspection(NamedTuple):
    """What was found out about a round that holds a user's code."""

    digest: str
    """A digest of the traced round and, if it has callbacks, of a few short trials."""
    has_callbacks: bool
    warnings: list[str]


class _TracedProgram(NamedTuple):
    """A summary of the program that JAX traced from some code."""

    digest: str
    """A digest of the operations and the constants. It differs between releases of JAX."""
    has_callbacks: bool
    """Whether the program gets values from Python while it runs, as by `jax.pure_callback`."""
    outer_tracers: list[int]
    """The ids of the values of an enclosing `jit`, `grad` or `vmap` that the code read."""


def inspect_game(game: Game, subject: str) -> Inspection:
    """Trace a round of the game, and raise an `InputError` for any fault in the user's code.

    Args:
        game: One game, whose numbers may be traced.
        subject: How a message names the user's code, as in "Policy 'mine'".
    """
    refuse_fork()
    with checking_purity() as warnings:
        program = _trace(_first_round, game, 0, 1)
    digest = program.digest
    is_playable = not (program.outer_tracers or any(map(is_traced, jax.tree.leaves(game))))
    if program.has_callbacks and is_playable:
        played = _short_trials(game, subject)
        if played != _short_trials(game, subject):
            raise InputError(
                f"{subject} is not pure: a callback gave other numbers when the same trials were "
                f"played again. {_REMEDY}"
            )
        digest = fingerprint(digest, played)
    return Inspection(digest[:24], program.has_callbacks, warnings)


def _first_round(game: Game, trial: Array, t: Array) -> tuple[State, dict[str, Array]]:
    return play_round(game, init_state(game, trial), t)


def _short_trials(game: Game, subject: str) -> str:
    """Play a few trials, and return a digest of every metric in every round."""
    try:
        with outside_any_trace():
            return fingerprint(jax.device_get(one_by_one(game, _TRIALS, _ROUNDS)))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"{subject} has a callback that failed. {cause}") from None


@contextlib.contextmanager
def checking_purity() -> Iterator[list[str]]:
    """Refuse any user's function that is traced inside this block and is not pure.

    Yields:
        A list that, once the block has ended, holds the warnings about the functions that passed.
    """
    examined: dict[object, str | None] = {}
    found: list[str] = []
    token = _EXAMINED.set(examined)
    try:
        yield found
    finally:
        _EXAMINED.reset(token)
    found += filter(None, examined.values())


def examine_once(key: object, subject: str, function: object, call: Callable[[], object]) -> None:
    """Inside `checking_purity`, refuse a user's function if it is not pure. Otherwise do nothing.

    `own_parts` calls this each time that it is about to call a user's function.

    Args:
        key: What identifies this use of the function, so that it is examined only once.
        subject: How a message names the function.
        function: The user's function.
        call: Calls the function with its arguments.
    """
    examined = _EXAMINED.get()
    if examined is not None and key not in examined:
        examined[key] = _examine(subject, function, call)


def _examine(subject: str, function: object, call: Callable[[], object]) -> str | None:
    """Trace `call` twice, refuse `function` if the traces differ, and return any warning.

    Only changes made by the second trace count. So a function may fill a cache or import a module,
    because doing that again changes nothing.
    """
    from unittest import mock

    def impure(reason: str) -> InputError:
        return InputError(f"{subject} is not pure: {reason}. {_RUNS_ONCE} {_REMEDY}")

    with retracing(object()):
        first = _trace(call)
    generators, reached_values = _generator_states(function), fingerprint(function)
    pythons = random.getstate()
    try:
        # NumPy seeds a generator that was given no seed through `secrets`, which calls this name.
        with (
            mock.patch.object(random, "_urandom", wraps=os.urandom, create=True) as entropy,
            retracing(object()),
        ):
            second = _trace(call)
    except Exception:  # The function has kept a traced value from the first time.
        raise impure("it failed when it was traced a second time") from None
    # Other threads use Python's generator too, as Dask's do all the time.
    is_suspect = entropy.called or random.getstate() != pythons
    if _generator_states(function) != generators or (is_suspect and _draws_in_this_thread(call)):
        raise impure("it draws random numbers from NumPy or Python")
    if second != first:
        raise impure("it gave other code when it was traced a second time")
    if not subject.endswith("init") and _seeds_a_generator(function):
        return (
            f"{subject} seeds a random generator, so it draws the same numbers in every round and "
            f"every trial. {_REMEDY} Numbers that are meant to be fixed belong in `init`."
        )
    if fingerprint(function) == reached_values:
        return None
    return (
        f"{subject} changes a Python value outside its state. {_RUNS_ONCE} "
        "If play depends on that value, keep it in the state."
    )


def _draws_in_this_thread(call: Callable[[], object]) -> bool:
    """Trace `call` again, and tell whether it uses Python's global generator or the system's."""
    if sys.getprofile():  # The user's own profiler must not be replaced.
        return True
    used = []

    def watch(frame: object, event: str, called: object) -> None:
        owner = getattr(called, "__self__", None) if event == "c_call" else None
        if owner is _PYTHONS_GENERATOR or (owner is not None and called is os.urandom):
            used.append(called)

    sys.setprofile(watch)
    try:
        with retracing(object()):
            _trace(call)
    finally:
        sys.setprofile(None)
    return bool(used)


def _seeds_a_generator(function: object) -> bool:
    """Tell whether the function, or a user's function that it calls, names a way to seed one."""
    reached = (x for x in reachable(function) if isinstance(x, FunctionType) and is_users(x))
    return any(
        {"default_rng", "RandomState", "Random", "PRNGKey"} & names or {"random", "seed"} <= names
        for names in (set(each.__code__.co_names) for each in reached)
    )


def _generator_states(function: object) -> list[bytes]:
    """Return the states of NumPy's global generator, and of those that the function holds."""
    found = [x for x in reachable(function) if isinstance(x, _GENERATORS)]
    found = [x for x in found if x is not _PYTHONS_GENERATOR]
    own = [x for x in found if not isinstance(x, random.SystemRandom)]  # That one has no state.
    return [pickle.dumps(x) for x in (np.random.get_state(), *own)]  # noqa: NPY002


def _trace(function: Callable[..., object], *arguments: object) -> _TracedProgram:
    """Trace the function afresh, and summarise the program."""

    def arrays(*arguments: object) -> list[object]:
        leaves = jax.tree.leaves(function(*arguments))
        return [leaf for leaf in leaves if isinstance(leaf, jax.Array | np.number | float | int)]

    jaxpr = jax.make_jaxpr(arrays)(*arguments)
    digest = hashlib.sha256(re.sub(r"0x[0-9a-fA-F]+", "", str(jaxpr)).encode())
    has_callbacks = False
    tracers = []
    for item in equations_and_constants(jaxpr):
        if is_traced(item):
            tracers.append(id(item))
        elif hasattr(item, "primitive"):
            has_callbacks |= "callback" in item.primitive.name and bool(item.outvars)
        else:  # The text of a program leaves out the values of its arrays.
            digest.update(fingerprint(item).encode())
    return _TracedProgram(digest.hexdigest(), has_callbacks, tracers)


def equations_and_constants(jaxpr: Any) -> Iterator[Any]:
    """Yield the equations and constant arrays of a program, and of the programs nested in it."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield equation
        yield from (x.val for x in equation.invars if np.ndim(getattr(x, "val", 0)))
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else [value]:
                if hasattr(inner, "eqns"):
                    yield from equations_and_constants(inner)
