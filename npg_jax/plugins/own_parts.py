"""Loading a user's part of a policy, demand curve, drift or metric, and wrapping it in checks.

This happens while a config is planned into cells. A fault that shows on loading is a `ValueError`,
to which the caller adds the key. The wrappers turn later mistakes into messages that name the part.
They run while JAX traces the round, and cost next to nothing in play.
"""

import keyword
import numbers
import traceback
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from npg_jax.agents.estimators import Estimate, Fit, Row
from npg_jax.agents.own_estimator import completed
from npg_jax.agents.parts import (
    Belief,
    Estimator,
    Follower,
    Leader,
    OwnEstimatorParams,
    OwnParams,
    Params,
    Part,
)
from npg_jax.agents.policies import Policy
from npg_jax.engine.machine import refuse_fork
from npg_jax.engine.measuring import Metric, OfRound
from npg_jax.engine.metrics import Round
from npg_jax.errors import Caution, InputError, listing, quote
from npg_jax.market.curves import CurveParams, Demand
from npg_jax.market.options import Option, extended
from npg_jax.market.scenario import KEYS, LATER_KEYS
from npg_jax.market.variation import Drift
from npg_jax.numerics.arrays import Real, namespace
from npg_jax.numerics.jax_internals import outside_any_trace
from npg_jax.plugins import imports, inspection
from npg_jax.plugins.fingerprints import fingerprint
from npg_jax.store.earlier_releases import FIRST_METRICS
from npg_jax.store.names import DIMENSIONS, FROM_PYTHON, STATISTICS

T = TypeVar("T")

UserValue: TypeAlias = Any
"""Whatever a user's code gives or returns, before it has been checked."""
AnyPart: TypeAlias = Part[Any, Any]
"""A leader, a belief or a follower."""

_PART_TYPES: dict[str, type[AnyPart]] = {"leader": Leader, "belief": Belief, "follower": Follower}
# A user's option is written among the keys of its entry, and can become a dimension of the results.
_NAMES_IN_RESULTS = {*FIRST_METRICS, *STATISTICS, *DIMENSIONS}
_NOT_FOR_CURVES = {*_NAMES_IN_RESULTS, "name", *KEYS, "features"} - {*LATER_KEYS}
_NOT_FOR_PLAYERS = {
    *_NAMES_IN_RESULTS,
    *("name", "label"),
    *_PART_TYPES,
    *(key for key, option in KEYS.items() if not option.gives_way),
    *(field.name for field in fields(Params) if field.name in Policy().options),
}
_PRICE = "the price"  # It is passed among a curve's options, and no option can have this name.
_SHORT, _LONG = 1024, 32_768  # A curve is compiled for the host at only these two lengths.


class LoadedCode(NamedTuple, Generic[T]):
    """A user's part, demand curve or metric, with what identifies it."""

    part: T
    digest: str
    """The fingerprint of the code, which goes into the key of each cell that uses it."""
    reference: str
    """How a stored config names the code."""


class PartMaker:
    """Something that is given as a leader or follower, and makes the part that plays for it.

    The agents of reinforcement learning and the open seats of its environments are of this kind.
    """

    allows_new_name = True
    """Whether its entry may have a name that no built-in policy has, as a label for LNPG."""

    def digest(self, source: bytes) -> str:
        """Return the digest of any code of the user's in it, given the text of its file."""
        return ""

    def as_part(self, role: str, guard: "Guard") -> AnyPart:
        """Return the part for this role, which calls any code of the user's through the guard."""
        raise NotImplementedError


def load_part(role: str, reference: object, folder: Path) -> LoadedCode[AnyPart | PartMaker]:
    """Load a user's leader, belief or follower, which `playable` must then wrap.

    Args:
        role: `leader`, `belief` or `follower`.
        reference: `file.py:name`, `module:name`, or the object itself.
        folder: The folder at which the path of a file starts.
    """
    return _load(_PART_TYPES[role], reference, folder, ("init", "step"))


def playable(role: str, part: AnyPart | PartMaker, label: str) -> AnyPart:
    """Wrap what `load_part` found in checks, whose messages give the policy's label."""
    if isinstance(part, PartMaker):
        return part.as_part(role, Guard(f"Policy {label!r}: the {role}'s agent"))
    return _guarded_part(replace(part, options=_options(part.options, _NOT_FOR_PLAYERS)), label)


def load_estimator(reference: object, folder: Path, label: str) -> LoadedCode[Estimator]:
    """Load a user's estimator, and wrap it in checks whose messages give the policy's label."""
    part, digest, shown = _load(Estimator, reference, folder, ("init", "update", "fit"))
    for name in ("forget", "fold"):
        if (function := getattr(part, name)) is not None and not callable(function):
            raise ValueError(f"its {name} must be a function, not {function!r}.")
    part = replace(part, options=_options(part.options, {*_NOT_FOR_PLAYERS, "estimator"}))
    return LoadedCode(completed(_guarded_estimator(part, label)), digest, shown)


def load_demand(reference: object, folder: Path) -> LoadedCode[Demand]:
    """Load a user's demand curve, and refuse it if it is faulty or not pure."""
    demand, digest, shown = _load(Demand, reference, folder, ("mean",))
    demand = _guarded_demand(replace(demand, options=_options(demand.options, _NOT_FOR_CURVES)))
    defaults = {name: option.default for name, option in demand.options.items()}
    keys = {"theta0": 1.0, "theta1": 1.0, **defaults}

    def mean(price: Array) -> Real:  # Every float is made a traced value, as it is in the round.
        traced = {key: x + 0 * price if type(x) is float else x for key, x in keys.items()}
        return demand.mean(extended(CurveParams, traced), price)

    # A curve is solved before any round is traced, and `equilibrium` traces no round at all.
    refuse_fork()
    with inspection.checking_purity():
        jax.eval_shape(mean, 1.0)
    return LoadedCode(demand, digest, shown)


def load_drift(reference: object, folder: Path) -> LoadedCode[Drift]:
    """Load a user's drift."""
    drift, digest, shown = _load(Drift, reference, folder, ("init", "step"))
    init_guard, guard = Guard("The drift's init"), Guard("The drift's step")

    def init(params: object) -> object:
        return init_guard.arrays(init_guard.call(drift.init, params))

    def step(params: object, state: object, view: object) -> tuple[object, tuple[Array, Array]]:
        returns = "(state, (factor0, factor1))"
        kept, pair = guard.stepped(guard.call(drift.step, params, state, view), state, returns)
        return kept, guard.pair(pair, ("factor0", "factor1"), returns)

    options = _options(drift.options, {"kind"})
    return LoadedCode(Drift(init, step, options), digest, shown)


def load_metric(reference: object, folder: Path, name: str) -> LoadedCode[Metric]:
    """Load a user's metric, which the results and messages will call `name`."""
    metric, digest, shown = _load(Metric, reference, folder, ("function",))
    for flag in ("cumulative", "higher_is_better"):
        if not isinstance(value := getattr(metric, flag), bool):
            raise ValueError(f"{flag} must be True or False, not {value!r}.")
    if metric.label is not None and not (
        isinstance(metric.label, str) and metric.label.strip() and metric.label.isprintable()
    ):
        raise ValueError(f"its label must be one line of text, not {quote(metric.label)}.")

    def guarded(field: str) -> OfRound:
        function, guard = getattr(metric, field), Guard(f"Metric {name!r}: its {field}")

        def checked(round: Round) -> Array:
            return guard.number(guard.call(function, round), "the value")

        return checked

    if metric.denominator is None:
        return LoadedCode(replace(metric, function=guarded("function")), digest, shown)
    if not callable(metric.denominator):
        raise ValueError(f"its denominator must be a function, not {metric.denominator!r}.")
    ratio = replace(metric, function=guarded("function"), denominator=guarded("denominator"))
    return LoadedCode(ratio, fingerprint(digest, metric.denominator), shown)


def _load(
    kind: type[Any], reference: object, folder: Path, functions: tuple[str, ...]
) -> LoadedCode[UserValue]:
    """Find an object of the class `kind`, or make one if only its `functions` are given."""
    if isinstance(reference, str):
        (found, source), shown = imports.find(reference, folder), reference
    else:
        found, source, shown = reference, b"", FROM_PYTHON
    if isinstance(found, PartMaker) and kind in (Leader, Follower):
        return LoadedCode(found, found.digest(source), shown)
    given = found if isinstance(found, tuple | list) else [found]
    if len(given) == len(functions) and all(map(callable, given)):
        found = kind(*given)
    if not (isinstance(found, kind) and all(callable(getattr(found, f)) for f in functions)):
        made = f"npg_jax.{kind.__name__}({', '.join(functions)})"
        hint = " Wrap a trained model as npg_jax.Agent(function)." * (
            kind in (Leader, Follower) and callable(found)
        )
        raise ValueError(f"must name a {made}, not a {type(found).__name__}.{hint}")
    warn_if_outdated([getattr(found, name) for name in functions])
    played = [getattr(found, field.name) for field in fields(kind) if not field.kw_only]
    return LoadedCode(found, fingerprint(source, played), shown)


def warn_if_outdated(functions: list[object]) -> None:
    """Warn if a file behind a user's functions was edited after Python had imported it."""
    if files := imports.outdated_files(functions):
        warnings.warn(
            f"{listing(files)} has changed since Python imported it, and the old code is played. "
            "Restart Python to play the new code, or name the part as file.py:name.",
            Caution,
            stacklevel=3,
        )


def _options(defaults: object, reserved: Collection[str]) -> dict[str, Option]:
    """Turn a user's names and defaults into declarations."""
    if not isinstance(defaults, Mapping):
        raise ValueError("its options must be a dict of names and defaults.")
    for name in defaults:
        is_word = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_word or name.startswith("__") or name in reserved:
            raise ValueError(f"an option cannot be called {name!r}. Rename it.")
    return {name: _option(name, default) for name, default in defaults.items()}


def _option(name: str, default: object) -> Option:
    """Declare one option. A float is traced, and an int is static so that it can size an array."""
    if isinstance(default, bool) or not isinstance(default, numbers.Real):
        raise ValueError(f"the default of option {name!r} must be a number, not {default!r}.")
    if isinstance(default, numbers.Integral):
        return Option(int(default), low=-1e9, high=1e9, whole=True, static=True)
    return Option(float(default))


def _guarded_part(part: AnyPart, label: str) -> AnyPart:
    """Wrap a leader, belief or follower, so that its mistakes become errors naming the policy."""
    owner = f"Policy {label!r}: the {type(part).__name__.lower()}'s"
    init_guard = Guard(f"{owner} init")
    guard = Guard(f"{owner} step")

    def init(params: OwnParams) -> object:
        return init_guard.arrays(init_guard.call(part.init, params.as_shown()))

    def step(params: OwnParams, state: object, seen: object) -> tuple[object, object]:
        returned = guard.call(part.step, params.as_shown(), state, seen)
        new_state, action = guard.stepped(returned, state, _step_returns(part))
        return new_state, _checked_action(guard, part, params, action)

    return replace(part, init=init, step=step)


def _action_names(part: AnyPart) -> tuple[str, ...]:
    """Name the two numbers that a follower or a belief returns."""
    return ("retail_price", "order") if isinstance(part, Follower) else ("theta0", "theta1")


def _step_returns(part: AnyPart) -> str:
    """Describe what the part's `step` must return, for a message."""
    if isinstance(part, Leader):
        return "(state, price), or (state, (price, index)) to choose from a menu"
    return f"(state, ({', '.join(_action_names(part))}))"


def _checked_action(guard: "Guard", part: AnyPart, params: Params, action: UserValue) -> Any:
    """Check the shape of a part's action, and clip its prices and order to what is allowed."""
    if isinstance(part, Leader):
        if not (isinstance(action, tuple | list) and len(action) == 2):
            posted = guard.number(action, "price")
            return jnp.clip(posted, params.wholesale_min, params.wholesale_max)
        posted, number = map(guard.number, action, ("price", "the index of a contract"))
        # A fraction is no index, and may be the share itself. The NaN makes the cell fail.
        contract = params.menu.index_of(number)
        ends = map(
            params.menu.terms(params.terms, contract).wholesale_price,
            (params.cost, params.price_max),
        )
        return jnp.where(number == jnp.round(number), jnp.clip(posted, *ends), jnp.nan), contract
    first, second = guard.pair(action, _action_names(part), _step_returns(part))
    if isinstance(part, Follower):
        price = params.terms.retail_price(jnp.clip(first, 0.0, params.price_max))
        return jnp.asarray(price), jnp.maximum(second, 0.0)
    return first, second


def _guarded_estimator(part: Estimator, label: str) -> Estimator:
    """Wrap an estimator, so that its mistakes become errors naming the policy."""
    names = ("init", "update", "fit", "forget", "fold")
    guards = {name: Guard(f"Policy {label!r}: the estimator's {name}") for name in names}

    def call(name: str, params: OwnParams, *arguments: object) -> UserValue:
        arguments = jax.tree.map(lambda leaf: leaf, arguments)  # It may change a dict of its state.
        return guards[name].call(getattr(part, name), params.as_shown(), *arguments)

    def init(params: OwnParams) -> object:
        return guards["init"].arrays(call("init", params))

    def step(name: str, params: OwnParams, state: object, *others: object) -> object:
        return guards[name].next_state(state, call(name, params, state, *others))

    def update(params: OwnEstimatorParams, state: object, row: Row) -> object:
        def with_weight(weight: Real) -> object:
            return step("update", params, state, row._replace(weight=jnp.asarray(weight, float)))

        new_state = with_weight(row.weight)
        if params.uses_tobit and not _reads(with_weight, row.weight):
            raise guards["update"].error(
                "ignores row.weight, so it would be biased by rounds that sell out. Weight each "
                "row by it, or give the policy `censoring: ignore` to be shown the plain sales."
            )
        return new_state

    def fit(params: OwnEstimatorParams, state: object, features: Sequence[Array]) -> Fit:
        def at(features: Sequence[Array]) -> Fit:
            return _checked_fit(guards["fit"], call("fit", params, state, features), len(features))

        found = at(tuple(features))
        if features and not _reads(lambda x: at(x).estimate, tuple(features)):
            raise guards["fit"].error(
                "ignores the scenario's features. Use them, as npg_jax.Fit.solve does, or give the "
                "policy `use_features: false`."
            )
        return found

    forget, fold = (getattr(part, name) and partial(step, name) for name in ("forget", "fold"))
    return replace(part, init=init, update=update, fit=fit, forget=forget, fold=fold)


def _reads(function: Callable[[T], object], argument: T) -> bool:
    """Tell whether the traced function does anything with its argument."""
    program = jax.make_jaxpr(function)(argument).jaxpr
    used = [*program.outvars, *(x for equation in program.eqns for x in equation.invars)]
    return not {*map(id, program.invars)}.isdisjoint(map(id, used))


def _checked_fit(guard: "Guard", fit: UserValue, features: int) -> Fit:
    """Check the shapes in a fit. One whose uncertainty has no meaning gets NaN as its θ̂."""
    if not (isinstance(fit, Fit) and isinstance(fit.estimate, Estimate)):
        raise guard.error(
            "must return npg_jax.Fit.solve(matrix, moments, features), or "
            "npg_jax.Fit(npg_jax.Estimate(theta0, theta1, weight, mean_price, spread))."
        )
    estimate = Estimate(*map(guard.number, fit.estimate, Estimate._fields))
    given = {"log_volume": fit.log_volume, "sigma": fit.sigma}
    numbers = {name: guard.number(x, name) for name, x in given.items() if x is not None}
    if fit.coefficients is not None:
        theta = fit.coefficients() if callable(fit.coefficients) else ()
        if [jnp.shape(x) for x in jax.tree.leaves(theta)] != [()] * (features + 2):
            wanted = f"a function that returns a list of {features + 2} numbers"
            raise guard.error(f"must give as its coefficients {wanted}.")
    is_valid = jnp.isfinite(jnp.array([*estimate, *numbers.values()])).all()
    is_valid &= (estimate.weight > 0) & (estimate.spread > 0) & (numbers.get("sigma", 0.0) >= 0)
    theta0, theta1 = (jnp.where(is_valid, x, jnp.nan) for x in estimate[:2])
    estimate = estimate._replace(theta0=theta0, theta1=theta1)
    return Fit(estimate, 0, numbers.get("log_volume"), fit.coefficients, numbers.get("sigma"))


def _guarded_demand(demand: Demand) -> Demand:
    """Wrap a demand curve of single numbers, so that it also takes NumPy's arrays on the host."""
    guard = Guard("The demand's mean")

    def at_one_price(**values: Real) -> Array:
        price = values.pop(_PRICE)
        mean = guard.call(demand.mean, extended(CurveParams, values), price)
        return guard.number(mean, "the mean", keeps_infinity=True)

    on_host = _elementwise(at_one_price)

    def mean(params: CurveParams, price: Real) -> Real:
        values = {**vars(params), _PRICE: price}
        return on_host(values) if namespace(*values.values()) is np else at_one_price(**values)

    return replace(demand, mean=mean)


@dataclass(frozen=True, eq=False)
class Guard:
    """The checks around one of a user's functions."""

    subject: str
    """How a message names the function."""

    def error(self, problem: str) -> InputError:
        """Return an error whose message names the function and goes on with `problem`."""
        return InputError(f"{self.subject} {problem}")

    def call(self, function: Callable[..., object], *arguments: object) -> object:
        """Call the function, which is first examined if its purity is being checked."""

        def on_copies() -> object:  # A step may change the dicts and lists of its state.
            return self._call(function, *jax.tree.map(lambda leaf: leaf, arguments))

        inspection.examine_once(self, self.subject, function, on_copies)
        with inspection.retracing(self):  # A jitted helper may read values that have changed.
            return self._call(function, *arguments)

    def _call(self, function: Callable[..., object], *arguments: object) -> object:
        """Call the function, and turn any exception into an error that gives the user's line."""
        try:
            return function(*arguments)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            own = [frame for frame in frames if frame.filename == frames[0].filename]
            where = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
            message = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            message = message.removeprefix("InputError: ")
            if isinstance(error, jax.errors.JAXTypeError):
                message += " Values are traced: use jax.numpy, and jnp.where in place of `if`."
            raise self.error(f"failed{where}. {message}") from error

    def arrays(self, state: object) -> object:
        """Return the state with every leaf a strongly typed array, as a loop's carry must be."""

        def array(leaf: UserValue) -> Array:
            if not _is_real(leaf):
                held = getattr(leaf, "dtype", type(leaf).__name__)
                remedy = "Use numbers and arrays, in tuples or dicts."
                raise self.error(f"returned a state that holds a {held}. {remedy}")
            return jnp.asarray(leaf, jnp.result_type(leaf))

        return jax.tree.map(array, state)

    def stepped(self, returned: UserValue, state: object, form: str) -> tuple[object, UserValue]:
        """Split what a step returned into its new state, which must match `state`, and the rest."""
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise self.error(f"must return {form}.")
        return self.next_state(state, returned[0]), returned[1]

    def next_state(self, state: object, returned: object) -> object:
        """Return a new state as arrays, or refuse it if it is not of the old one's types."""
        new_state = self.arrays(returned)
        if _state_types(new_state) != _state_types(state):
            raise self.error(
                f"changed the state from {_state_types(state)} to {_state_types(new_state)}. "
                "Its structure, shapes and types must stay as init made them: 0.0 is not 0."
            )
        return new_state

    def pair(self, value: UserValue, names: tuple[str, ...], form: str) -> tuple[Array, Array]:
        """Return the value as two scalars, or say that the step must return `form`."""
        is_sequence = isinstance(value, tuple | list) or getattr(value, "ndim", 0) == 1
        if not is_sequence or len(value) != 2:
            raise self.error(f"must return {form}.")
        first, second = map(self.number, value, names)
        return first, second

    def number(self, value: UserValue, what: str, keeps_infinity: bool = False) -> Array:
        """Return the value as a scalar float array, or refuse it under the name `what`."""
        if not _is_real(value) or jnp.shape(value) != ():
            found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise self.error(f"must return one number as {what}, not {found}.")
        number = jnp.asarray(value).astype(float)
        # Caps and clips would hide an infinity. A NaN stays in the regret, where it is caught.
        return number if keeps_infinity else jnp.where(jnp.isfinite(number), number, jnp.nan)


def _is_real(value: object) -> bool:
    if hasattr(value, "dtype"):
        return any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool))
    return isinstance(value, int | float)


def _state_types(state: object) -> str:
    """Describe the structure, shapes and types of a state."""
    shown = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape) or ''}", state)
    return f"{shown}".replace("'", "")


def _elementwise(function: Callable[..., Real]) -> Callable[[Mapping[str, Real]], np.ndarray]:
    """Make a JAX function of single numbers work on float64 NumPy arrays that broadcast.

    The result takes the function's keyword arguments as one mapping. It passes a Python int as it
    is, and works through the arrays in pieces of a fixed length, so that little is compiled.
    """

    @partial(jax.jit, static_argnums=0)
    def mapped(static: tuple[tuple[str, int], ...], columns: dict[str, np.ndarray]) -> Real:
        return jax.vmap(partial(function, **dict(static)))(**columns)

    def call(values: Mapping[str, Real]) -> np.ndarray:
        static = tuple((name, value) for name, value in values.items() if type(value) is int)
        arrays = {name: value for name, value in values.items() if type(value) is not int}
        result = np.empty(np.broadcast_shapes(*map(np.shape, arrays.values())))
        flat = {name: np.broadcast_to(x, result.shape).ravel() for name, x in arrays.items()}
        length = _SHORT if result.size <= 4 * _SHORT else _LONG
        with jax.enable_x64(True), outside_any_trace():
            for start in range(0, result.size, length):
                piece = result.reshape(-1)[start : start + length]
                rows = np.minimum(np.arange(start, start + length), result.size - 1)
                columns = {name: column[rows].astype(float) for name, column in flat.items()}
                piece[:] = np.asarray(mapped(static, columns))[: len(piece)]
        return result

    return call
