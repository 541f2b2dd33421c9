"""Maximum likelihood when sold-out rows show only a floor on demand: Tobin's (1958) model."""

import numpy as np
from scipy import optimize
from scipy.special import erfcx, log_ndtr

from npg_jax.errors import InputError


def maximum_likelihood(
    columns: np.ndarray, signal: np.ndarray, sold_out: np.ndarray, robust: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and σ, and their covariance.

    The search is over Olsen's (1978) parameters, β/σ and 1/σ, which have one maximum. It runs
    in units of the least-squares fit to the other rows, so that it starts near there in any data.
    """
    seen = ~sold_out
    to_standard = np.linalg.inv(np.linalg.qr(columns[seen], mode="r")) * np.sqrt(seen.sum())
    standard = columns @ to_standard
    start = standard[seen].T @ signal[seen] / seen.sum()
    residuals = signal - standard @ start
    unit = np.sqrt(np.mean(np.where(seen, residuals, np.maximum(residuals, 0)) ** 2))
    if not unit > 1e-11 * abs(signal).max():
        raise InputError(
            "The likelihood has no maximum: the rows that did not sell out lie exactly on a line. "
            "Add rows, or leave out --stock."
        )
    slopes = np.column_stack([-standard, residuals / unit])  # Of each row's z in the parameters.

    def parts(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Minus the log-likelihood, each row's share of its gradient, and its Hessian."""
        if point[-1] <= 0:
            return np.inf, 0 * slopes, np.eye(len(point))
        z = slopes @ point
        hazard = np.sqrt(2 / np.pi) / erfcx(z / np.sqrt(2))
        scores = slopes * np.where(seen, z, hazard)[:, None]
        scores[:, -1] -= seen / point[-1]
        hessian = slopes.T @ (slopes * np.where(seen, 1, hazard * (hazard - z))[:, None])
        hessian[-1, -1] += seen.sum() / point[-1] ** 2
        return np.where(seen, z * z / 2 - np.log(point[-1]), -log_ndtr(-z)).sum(), scores, hessian

    point = optimize.minimize(
        lambda point: parts(point)[0],
        np.append(0 * start, 1),
        jac=lambda point: parts(point)[1].sum(0),
        hess=lambda point: parts(point)[2],
        method="trust-exact",
        tol=1e-9,
    ).x
    _, scores, hessian = parts(point)
    covariance = np.linalg.pinv(hessian)
    if scores.sum(0) @ covariance @ scores.sum(0) > 1e-6:
        raise InputError(
            "The search for the likelihood's maximum did not settle. Leave out --stock."
        )
    if robust:
        covariance = covariance @ scores.T @ scores @ covariance
    sigma, size = unit / point[-1], len(start)
    jacobian = np.zeros((size + 1, size + 1))
    jacobian[:size, :size] = sigma * to_standard
    jacobian[:, -1] = -sigma / point[-1] * np.append(to_standard @ point[:-1], 1)
    values = np.append(to_standard @ (start + sigma * point[:-1]), sigma)
    return values, jacobian @ covariance @ jacobian.T
