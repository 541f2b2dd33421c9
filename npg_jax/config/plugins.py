"""Users' own parts, checked and guarded. Problems are `ValueError`s."""

import keyword
import numbers
import warnings
from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax

from npg_jax.agents.params import Params
from npg_jax.agents.parts import Belief, Follower, Leader, Part
from npg_jax.agents.policies import Policy
from npg_jax.config import guards, imports
from npg_jax.config.fingerprints import fingerprint
from npg_jax.config.schema import PolicyEntry
from npg_jax.engine.machine import refuse_fork
from npg_jax.engine.metrics import Metric
from npg_jax.errors import Caution, listing
from npg_jax.market.curves import CurveParams, Demand
from npg_jax.market.options import Option, extended
from npg_jax.market.scenario import KEYS
from npg_jax.store.names import DIMENSIONS, FROM_PYTHON, INTERVAL, METRICS, ROLES, STATISTICS

T = TypeVar("T")

_KINDS: dict[str, type[Part[Any, Any]]] = {"leader": Leader, "belief": Belief, "follower": Follower}
# An option can become a dimension of the results, and a column of their tables.
_OF_RESULTS = {*METRICS, *INTERVAL, *STATISTICS, *DIMENSIONS, "metric", "rank", "name"}
_NOT_FOR_CURVES = {*_OF_RESULTS, *KEYS, "features"}
_NOT_FOR_PLAYERS = {
    *_OF_RESULTS,
    *ROLES,
    *PolicyEntry.model_fields,
    *(key for key, option in KEYS.items() if not option.optional),
    *(field.name for field in fields(Params) if field.name in Policy().options),
}


class Plugin(NamedTuple, Generic[T]):
    part: T
    digest: str
    reference: str
    """As a stored config has it."""


def load_part(role: str, reference: Any, folder: Path, label: str) -> Plugin[Part[Any, Any]]:
    part, digest, shown = _load(_KINDS[role], reference, folder, ("init", "step"))
    part = replace(part, options=_options(part.options, _NOT_FOR_PLAYERS))
    return Plugin(guards.guarded_part(part, label), digest, shown)


def load_demand(reference: Any, folder: Path) -> Plugin[Demand]:
    demand, digest, shown = _load(Demand, reference, folder, ("mean",))
    demand = replace(demand, options=_options(demand.options, _NOT_FOR_CURVES))
    guarded = guards.guarded_demand(demand)
    # A curve is solved before any round is traced, and `equilibrium` traces no round at all.
    defaults = {name: option.default for name, option in demand.options.items()}
    params = extended(CurveParams, {"theta0": 1.0, "theta1": 1.0, **defaults})
    refuse_fork()
    with guards.checking_purity():
        jax.eval_shape(lambda price: guarded.mean(_like(price, params), price), 1.0)
    return Plugin(guarded, digest, shown)


def _like(traced: jax.Array, params: CurveParams) -> CurveParams:
    """The parameters with every float traced, as they are in the round."""
    return replace(
        params, **{k: x + 0 * traced for k, x in vars(params).items() if type(x) is float}
    )


def load_metric(reference: Any, folder: Path, name: str) -> Plugin[Metric]:
    metric, digest, shown = _load(Metric, reference, folder, ("function",))
    if not isinstance(metric.cumulative, bool):
        raise ValueError(f"cumulative must be True or False, not {metric.cumulative!r}.")
    return Plugin(guards.guarded_metric(metric, name), digest, shown)


def _load(kind: type[Any], reference: Any, folder: Path, functions: tuple[str, ...]) -> Plugin[Any]:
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
    return Plugin(found, digest, reference if is_text else FROM_PYTHON)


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
