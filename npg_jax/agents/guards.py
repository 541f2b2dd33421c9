"""Checks around a user's leader or belief. They run while tracing, and cost nothing in play."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from npg_jax.agents.parts import Belief, Leader, Params
from npg_jax.errors import InputError
from npg_jax.numerics.arrays import Array


def guarded(part: Leader | Belief, label: str) -> Leader | Belief:
    """The same part, whose mistakes become errors that name the policy."""
    guard = _Guard(part, label)
    return replace(part, init=guard.init, step=guard.step)


@dataclass(frozen=True)
class _Guard:
    part: Leader | Belief
    label: str

    def init(self, params: Params) -> Any:
        return self._arrays("init", self._call("init", self.part.init, params))

    def step(self, params: Params, state: Any, seen: Any) -> tuple[Any, Any]:
        returned = self._call("step", self.part.step, params, state, seen)
        is_leader = isinstance(self.part, Leader)
        wanted = "(state, price)" if is_leader else "(state, (theta0, theta1))"
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise self._error("step", f"must return {wanted}.")
        new_state, action = self._arrays("step", returned[0]), returned[1]
        if _described(new_state) != _described(state):
            raise self._error(
                "step",
                f"changed the state from {_described(state)} to {_described(new_state)}. "
                "Its structure, shapes and types must stay as init made them: 0.0 is not 0.",
            )
        if is_leader:
            return new_state, jnp.clip(self._number(action, "price"), 0.0, params.price_max)
        is_pair = isinstance(action, tuple | list) or getattr(action, "ndim", 0) == 1
        if not is_pair or len(action) != 2:
            raise self._error("step", f"must return {wanted}.")
        return new_state, (self._number(action[0], "theta0"), self._number(action[1], "theta1"))

    def _error(self, function: str, problem: str) -> InputError:
        role = type(self.part).__name__.lower()
        return InputError(f"Policy {self.label!r}: the {role}'s {function} {problem}")

    def _call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            own = [frame for frame in frames if frame.filename == frames[0].filename]
            where = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
            message = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            if isinstance(error, jax.errors.JAXTypeError):
                message += " Values are traced: use jax.numpy, and jnp.where in place of `if`."
            raise self._error(name, f"failed{where}. {message}") from error

    def _arrays(self, function: str, state: Any) -> Any:
        """The state with every leaf a strongly typed array, as a loop's carry must be."""

        def array(leaf: Any) -> Array:
            if not _is_real(leaf):
                held = getattr(leaf, "dtype", type(leaf).__name__)
                mend = "Use numbers and arrays, in tuples or dicts."
                raise self._error(function, f"returned a state that holds a {held}. {mend}")
            return jnp.asarray(leaf, jnp.result_type(leaf))

        return jax.tree.map(array, state)

    def _number(self, value: Any, what: str) -> Array:
        if not _is_real(value) or jnp.shape(value) != ():
            found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise self._error("step", f"must return one number as {what}, not {found}.")
        number = jnp.asarray(value).astype(float)
        # Caps and clips would hide an infinity. A NaN stays in the regret, where it is caught.
        return jnp.where(jnp.isfinite(number), number, jnp.nan)


def _is_real(value: Any) -> bool:
    if hasattr(value, "dtype"):
        return any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool))
    return isinstance(value, int | float)


def _described(state: Any) -> str:
    shown = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape) or ''}", state)
    return f"{shown}".replace("'", "")
