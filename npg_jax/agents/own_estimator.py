"""What the engine adds to a user's estimator, so that it gives all that a built-in one does."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.estimators import Fit, Row
from npg_jax.agents.parts import Estimator, EstimatorParams
from npg_jax.numerics.arrays import PyTree, Real
from npg_jax.numerics.compiler import select


class Tally(NamedTuple):
    """The state of a user's estimator, beside what the engine counts for it."""

    own: PyTree
    rows: Array
    top_price: Array


def completed(own: Estimator) -> Estimator:
    """Return an estimator that ignores a row that does not enter, and whose `Fit` is complete."""

    def init(params: EstimatorParams) -> Tally:
        return Tally(own.init(params), jnp.int32(0), jnp.zeros(()))

    def update(params: EstimatorParams, tally: Tally, row: Row) -> Tally:
        state = select(row.enters, own.update(params, tally.own, row), tally.own)
        return Tally(state, *row.counted(tally.rows, tally.top_price))

    def fit(params: EstimatorParams, tally: Tally, features: Sequence[Array]) -> Fit:
        now, first = (own.fit(params, state, features) for state in (tally.own, own.init(params)))
        return now._replace(
            estimate=now.estimate._replace(top_price=tally.top_price),
            rows=tally.rows,
            log_volume=jnp.maximum(_log_volume(now) - _log_volume(first), 0.0),
        )

    forget, fold = (function and _on_own_state(function) for function in (own.forget, own.fold))
    return replace(own, init=init, update=update, fit=fit, forget=forget, fold=fold)


def _on_own_state(function: Callable[..., PyTree]) -> Callable[..., Tally]:
    def call(params: EstimatorParams, tally: Tally, *others: Any) -> Tally:
        return tally._replace(own=function(params, tally.own, *others))

    return call


def _log_volume(fit: Fit) -> Real:
    if fit.log_volume is None:
        return jnp.log(fit.estimate.weight) + jnp.log(fit.estimate.spread)
    return fit.log_volume
