"""Maximum likelihood when sold-out rows show only a floor on demand: Tobin's (1958) model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.special import log_ndtr

from npg_jax.errors import InputError

_MOST_STEPS = 200


def _loss(point: Array, price: Array, signal: Array, sold_out: Array) -> Array:
    """Minus the mean log-likelihood at (θ0/σ, θ1/σ, ln 1/σ), where it has one minimum."""
    z = jnp.exp(point[2]) * signal - point[0] + point[1] * price
    return -jnp.where(sold_out, log_ndtr(-z), point[2] - z * z / 2).mean()


@jax.jit
def _minimise(*data: Array) -> tuple[Array, Array, Array]:
    """The best point, and the gradient and Hessian there."""

    def loss(point: Array) -> Array:
        return _loss(point, *data)

    solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        point, state = carry
        value, grad = value_and_grad(point, state=state)
        updates, state = solver.update(grad, state, point, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(point, updates), state

    def is_unsettled(carry: tuple[Array, Any]) -> Array:
        steps, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (steps == 0) | ((steps < _MOST_STEPS) & (jnp.linalg.norm(grad) > 1e-8))

    start = jnp.zeros(3)
    point, state = jax.lax.while_loop(is_unsettled, step, (start, solver.init(start)))
    return point, optax.tree.get(state, "grad"), jax.hessian(loss)(point)


def maximum_likelihood(
    price: np.ndarray, signal: np.ndarray, sold_out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(θ0, θ1, σ) and their covariance. The search runs in standard units, whatever the data's."""
    mean_price, price_unit = price.mean(), price.std()
    mean, unit = signal.mean(), signal.std() or 1.0

    def in_data_units(point: Array) -> Array:
        sigma = unit * jnp.exp(-point[2])
        theta1 = sigma * point[1] / price_unit
        return jnp.stack([mean + sigma * point[0] + theta1 * mean_price, theta1, sigma])

    with jax.enable_x64(True):
        standard = (price - mean_price) / price_unit, (signal - mean) / unit, sold_out
        point, gradient, hessian = _minimise(*standard)
        values, jacobian = (
            np.array(in_data_units(point)),
            np.array(jax.jacfwd(in_data_units)(point)),
        )
    if not (np.linalg.norm(np.array(gradient)) < 1e-4 and values[2] > 1e-6 * unit):
        raise InputError(
            "The likelihood has no maximum: the rows that did not sell out are too few, or lie "
            "exactly on a line. Add rows, or leave out --stock."
        )
    return values, jacobian @ np.linalg.inv(len(price) * np.array(hessian)) @ jacobian.T
