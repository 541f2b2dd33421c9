"""A user's program for release 0.2.0, at commit d8f2054. It uses what was new there.

Its options and metrics have names that later releases give to keys and metrics of their own.
"""

import jax.numpy as jnp

import npg_jax


def leader_step(params, state, view):
    terms = params.revenue_share + params.shortage + params.wholesale_min
    return state, params.buyback + params.noise * terms + 0.1 * view.belief.choke_price


def update(params, state, row):
    (matrix, moments), x = state, row.regressors
    return matrix + row.weight * jnp.outer(x, x), moments + row.weight * x * row.reading


def drift_step(params, state, view):
    return state, (1 + params.size * view.random.uniform(), 1.0)


leader = npg_jax.Leader(lambda params: (), leader_step, {"buyback": 2.0, "noise": 0.25})
estimator = npg_jax.Estimator(
    lambda params: (params.ridge_matrix(), jnp.zeros(2)),
    update,
    lambda params, state, features: npg_jax.Fit.solve(*state, features),
)
drift = npg_jax.Drift(lambda params: (), drift_step, {"size": 0.05})
sold = npg_jax.Metric(lambda round: round.trade.sales, True)
