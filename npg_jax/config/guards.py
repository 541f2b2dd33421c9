"""Checks around a user's code. They run while tracing, and cost next to nothing in play."""

import contextlib
import traceback
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from npg_jax.agents.params import OwnParams, Params
from npg_jax.agents.parts import Follower, Leader, Part
from npg_jax.config import purity
from npg_jax.engine.metrics import Metric, Round
from npg_jax.errors import InputError
from npg_jax.market.curves import CurveParams, Demand
from npg_jax.market.options import extended
from npg_jax.numerics.arrays import Real, namespace
from npg_jax.numerics.host import elementwise

P = TypeVar("P", bound=Part[Any, Any])
_PRICE = "the price"  # No option can have this name.
_EXAMINED: ContextVar[dict["_Guard", str] | None] = ContextVar("examined", default=None)


@contextlib.contextmanager
def checking_purity() -> Iterator[list[str]]:
    """Refuse any user's function that is traced inside this and is not pure.

    The list that it gives holds, at the end, the warnings about the functions that passed.
    """
    examined: dict[_Guard, str] = {}
    found: list[str] = []
    token = _EXAMINED.set(examined)
    try:
        yield found
    finally:
        _EXAMINED.reset(token)
    found += filter(None, examined.values())


def guarded_part(part: P, label: str) -> P:
    """The same leader, belief or follower, whose mistakes become errors that name the policy."""
    owner = f"Policy {label!r}: the {type(part).__name__.lower()}'s"
    start, guard = _Guard(f"{owner} init"), _Guard(f"{owner} step")

    def init(params: OwnParams) -> Any:
        return start.arrays(start.call(part.init, params.as_shown()))

    def step(params: OwnParams, state: Any, seen: Any) -> tuple[Any, Any]:
        returned = guard.call(part.step, params.as_shown(), state, seen)
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise guard.error(f"must return {_wanted(part)}.")
        new_state = guard.arrays(returned[0])
        if _described(new_state) != _described(state):
            raise guard.error(
                f"changed the state from {_described(state)} to {_described(new_state)}. "
                "Its structure, shapes and types must stay as init made them: 0.0 is not 0."
            )
        return new_state, _legal(guard, part, params, returned[1])

    return replace(part, init=init, step=step)


def _action_names(part: Part[Any, Any]) -> tuple[str, ...]:
    if isinstance(part, Leader):
        return ("price",)
    return ("retail_price", "order") if isinstance(part, Follower) else ("theta0", "theta1")


def _wanted(part: Part[Any, Any]) -> str:
    names = ", ".join(_action_names(part))
    return f"(state, {names})" if isinstance(part, Leader) else f"(state, ({names}))"


def _legal(guard: "_Guard", part: Part[Any, Any], params: Params, action: Any) -> Any:
    if isinstance(part, Leader):
        return jnp.clip(guard.number(action, "price"), params.unit_costs.cost, params.price_max)
    is_sequence = isinstance(action, tuple | list) or getattr(action, "ndim", 0) == 1
    if not is_sequence or len(action) != 2:
        raise guard.error(f"must return {_wanted(part)}.")
    first, second = map(guard.number, action, _action_names(part))
    if isinstance(part, Follower):
        return jnp.clip(first, 0.0, params.price_max), jnp.maximum(second, 0.0)
    return first, second


def guarded_metric(metric: Metric, name: str) -> Metric:
    guard = _Guard(f"Metric {name!r}: its function")

    def function(round: Round) -> Array:
        return guard.number(guard.call(metric.function, round), "the value")

    return replace(metric, function=function)


def guarded_demand(demand: Demand) -> Demand:
    """The same curve, which then also takes the host's arrays, however it was written."""
    guard = _Guard("The demand's mean")

    def at_one_price(**values: Real) -> Array:
        price = values.pop(_PRICE)
        mean = guard.call(demand.mean, extended(CurveParams, values), price)
        return guard.number(mean, "the mean", keeps_infinity=True)

    on_host = elementwise(at_one_price)

    def mean(params: CurveParams, price: Real) -> Real:
        values = {**vars(params), _PRICE: price}
        return on_host(values) if namespace(*values.values()) is np else at_one_price(**values)

    return replace(demand, mean=mean)


@dataclass(frozen=True, eq=False)
class _Guard:
    subject: str
    """The function, as a message begins."""

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.subject} {problem}")

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the function, which is first examined if its purity is being checked."""
        examined = _EXAMINED.get()
        if examined is not None and self not in examined:
            examined[self] = self._examine(function, arguments)
        with purity.retracing(self):  # A jitted helper may read values that have changed since.
            return self._call(function, *arguments)

    def _examine(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> str:
        def call() -> Any:  # A step may change the dicts and lists of the state that it is given.
            return self._call(function, *jax.tree.map(lambda leaf: leaf, arguments))

        impurity, changes_python_values = purity.examine(function, call)
        once = "Its Python code runs only while JAX traces it, and not in every round."
        if impurity:
            raise self.error(f"is not pure: {impurity}. {once} {purity.MEND}")
        changes = f"{self.subject} changes a Python value outside its state. {once}"
        return (
            f"{changes} If play depends on that value, keep it in the state."
            * changes_python_values
        )

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            own = [frame for frame in frames if frame.filename == frames[0].filename]
            where = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
            message = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            if isinstance(error, jax.errors.JAXTypeError):
                message += " Values are traced: use jax.numpy, and jnp.where in place of `if`."
            raise self.error(f"failed{where}. {message}") from error

    def arrays(self, state: Any) -> Any:
        """The state with every leaf a strongly typed array, as a loop's carry must be."""

        def array(leaf: Any) -> Array:
            if not _is_real(leaf):
                held = getattr(leaf, "dtype", type(leaf).__name__)
                mend = "Use numbers and arrays, in tuples or dicts."
                raise self.error(f"returned a state that holds a {held}. {mend}")
            return jnp.asarray(leaf, jnp.result_type(leaf))

        return jax.tree.map(array, state)

    def number(self, value: Any, what: str, keeps_infinity: bool = False) -> Array:
        if not _is_real(value) or jnp.shape(value) != ():
            found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise self.error(f"must return one number as {what}, not {found}.")
        number = jnp.asarray(value).astype(float)
        # Caps and clips would hide an infinity. A NaN stays in the regret, where it is caught.
        return number if keeps_infinity else jnp.where(jnp.isfinite(number), number, jnp.nan)


def _is_real(value: Any) -> bool:
    if hasattr(value, "dtype"):
        return any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool))
    return isinstance(value, int | float)


def _described(state: Any) -> str:
    shown = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape) or ''}", state)
    return f"{shown}".replace("'", "")
