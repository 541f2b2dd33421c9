"""Checks around a user's code. They run while tracing, and cost next to nothing in play.

Users' own parts, checked and guarded. Problems are `ValueError`s.

Calling a JAX function of single numbers on the host's float64 arrays.
"""

import contextlib
import keyword
import numbers
import traceback
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from npg_jax.agents.params import OwnParams, Params
from npg_jax.agents.parts import Belief, Follower, Leader, Part
from npg_jax.agents.policies import Policy
from npg_jax.config import imports, purity
from npg_jax.config.fingerprints import fingerprint
from npg_jax.config.schema import POLICY_ENTRY_KEYS
from npg_jax.engine.machine import refuse_fork
from npg_jax.engine.metrics import Metric, Round
from npg_jax.errors import Caution, InputError, listing
from npg_jax.market.curves import CurveParams, Demand
from npg_jax.market.options import Option, extended
from npg_jax.market.scenario import KEYS
from npg_jax.numerics.arrays import Real, namespace
from npg_jax.store.names import DIMENSIONS, FROM_PYTHON, INTERVAL, METRICS, ROLES, STATISTICS

T = TypeVar("T")

_KINDS: dict[str, type[Part[Any, Any]]] = {"leader": Leader, "belief": Belief, "follower": Follower}
# An option can become a dimension of the results, and a column of their tables.
_OF_RESULTS = {*METRICS, *INTERVAL, *STATISTICS, *DIMENSIONS, "metric", "rank", "name"}
_NOT_FOR_CURVES = {*_OF_RESULTS, *KEYS, "features"}
_NOT_FOR_PLAYERS = {
    *_OF_RESULTS,
    *ROLES,
    *POLICY_ENTRY_KEYS,
    *(key for key, option in KEYS.items() if not option.optional),
    *(field.name for field in fields(Params) if field.name in Policy().options),
}


class LoadedCode(NamedTuple, Generic[T]):
    part: T
    digest: str
    reference: str
    """As a stored config has it."""


def load_part(role: str, reference: Any, folder: Path, label: str) -> LoadedCode[Part[Any, Any]]:
    part, digest, shown = _load(_KINDS[role], reference, folder, ("init", "step"))
    part = replace(part, options=_options(part.options, _NOT_FOR_PLAYERS))
    return LoadedCode(guarded_part(part, label), digest, shown)


def load_demand(reference: Any, folder: Path) -> LoadedCode[Demand]:
    demand, digest, shown = _load(Demand, reference, folder, ("mean",))
    demand = replace(demand, options=_options(demand.options, _NOT_FOR_CURVES))
    guarded = guarded_demand(demand)
    # A curve is solved before any round is traced, and `equilibrium` traces no round at all.
    defaults = {name: option.default for name, option in demand.options.items()}
    params = extended(CurveParams, {"theta0": 1.0, "theta1": 1.0, **defaults})
    refuse_fork()
    with checking_purity():
        jax.eval_shape(lambda price: guarded.mean(_like(price, params), price), 1.0)
    return LoadedCode(guarded, digest, shown)


def _like(traced: jax.Array, params: CurveParams) -> CurveParams:
    """The parameters with every float traced, as they are in the round."""
    return replace(
        params, **{k: x + 0 * traced for k, x in vars(params).items() if type(x) is float}
    )


def load_metric(reference: Any, folder: Path, name: str) -> LoadedCode[Metric]:
    metric, digest, shown = _load(Metric, reference, folder, ("function",))
    if not isinstance(metric.cumulative, bool):
        raise ValueError(f"cumulative must be True or False, not {metric.cumulative!r}.")
    return LoadedCode(guarded_metric(metric, name), digest, shown)


def _load(
    kind: type[Any], reference: Any, folder: Path, functions: tuple[str, ...]
) -> LoadedCode[Any]:
    """What `file.py:name`, `module:name` or an object gives. Its bare functions will do too."""
    is_text = isinstance(reference, str)
    found, source = imports.find(reference, folder) if is_text else (reference, b"")
    given = found if isinstance(found, tuple | list) else [found]
    if len(given) == len(functions) and all(map(callable, given)):
        found = kind(*given)
    if not (isinstance(found, kind) and all(callable(getattr(found, f)) for f in functions)):
        made = f"npg_jax.{kind.__name__}({', '.join(functions)})"
        raise ValueError(f"must name a {made}, not a {type(found).__name__}.")
    if files := imports.outdated_files([getattr(found, name) for name in functions]):
        warnings.warn(
            f"{listing(files)} has changed since Python imported it, and the old code is played. "
            "Restart Python to play the new code, or name the part as file.py:name.",
            Caution,
            stacklevel=2,
        )
    digest = fingerprint(source, [getattr(found, field.name) for field in fields(kind)])
    return LoadedCode(found, digest, reference if is_text else FROM_PYTHON)


def _options(defaults: Any, reserved: Collection[str]) -> dict[str, Option]:
    if not isinstance(defaults, Mapping):
        raise ValueError("its options must be a dict of names and defaults.")
    for name in defaults:
        is_word = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_word or name.startswith("__") or name in reserved:
            raise ValueError(f"an option cannot be called {name!r}. Rename it.")
    return {name: _option(name, default) for name, default in defaults.items()}


def _option(name: str, default: Any) -> Option:
    """A float is traced. An int is static, so that it can be the length of an array."""
    if isinstance(default, bool) or not isinstance(default, numbers.Real):
        raise ValueError(f"the default of option {name!r} must be a number, not {default!r}.")
    if isinstance(default, numbers.Integral):
        return Option(int(default), low=-1e9, high=1e9, whole=True, static=True)
    return Option(float(default))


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


_SHORT, _LONG = 1024, 32_768  # The only lengths that are compiled.


def elementwise(function: Callable[..., Real]) -> Callable[[Mapping[str, Real]], np.ndarray]:
    """`function(**values)`, over values that broadcast. A Python int is passed as it is."""

    @partial(jax.jit, static_argnums=0)
    def mapped(static: tuple[tuple[str, int], ...], columns: dict[str, np.ndarray]) -> Real:
        return jax.vmap(partial(function, **dict(static)))(**columns)

    def call(values: Mapping[str, Real]) -> np.ndarray:
        static = tuple((name, value) for name, value in values.items() if type(value) is int)
        arrays = {name: value for name, value in values.items() if type(value) is not int}
        result = np.empty(np.broadcast_shapes(*map(np.shape, arrays.values())))
        flat = {name: np.broadcast_to(x, result.shape).ravel() for name, x in arrays.items()}
        length = _SHORT if result.size <= 4 * _SHORT else _LONG
        with jax.enable_x64(True), jax.core.eval_context():
            for start in range(0, result.size, length):
                part = result.reshape(-1)[start : start + length]
                rows = np.minimum(np.arange(start, start + length), result.size - 1)
                columns = {name: column[rows].astype(float) for name, column in flat.items()}
                part[:] = np.asarray(mapped(static, columns))[: len(part)]
        return result

    return call
