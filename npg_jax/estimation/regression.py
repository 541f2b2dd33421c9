"""Fitting a demand curve to sales."""

from typing import Any, NamedTuple

import numpy as np

from npg_jax.errors import InputError
from npg_jax.estimation.sales import Sales


class Fit(NamedTuple):
    demand: str
    method: str
    theta0: float
    theta1: float
    sigma: float
    stderr: dict[str, float]
    r_squared: float
    """On the scale of the regression. With sold-out rows, that of demand, not of sales."""

    @property
    def market(self) -> dict[str, Any]:
        """As a scenario's keys."""
        return {key: getattr(self, key) for key in ("demand", "theta0", "theta1", "sigma")}


def fit(sales: Sales, demand: str) -> Fit:
    """Least squares, or maximum likelihood if any row sold out."""
    price, seen = sales.price, ~sales.sold_out
    if seen.sum() < 3:
        kind = "rows that did not sell out" if sales.sold_out.any() else "rows with both values"
        raise InputError(f"A fit needs at least 3 {kind}, and the table has {seen.sum()}.")
    if np.ptp(price[seen]) <= 1e-12 * price.max():
        rows = "row that did not sell out" if sales.sold_out.any() else "row"
        raise InputError(f"Every {rows} has the price {price[seen][0]:g}. A slope needs several.")
    signal = np.log(sales.quantity) if demand == "exponential" else sales.quantity
    if seen.all():
        method, (values, covariance) = "least squares", _least_squares(price, signal)
        explained = 1 - values[2] ** 2 * (len(price) - 2) / max(signal.var() * len(price), 1e-300)
    else:
        from npg_jax.estimation.censored import maximum_likelihood

        method = "censored maximum likelihood"
        values, covariance = maximum_likelihood(price, signal, sales.sold_out)
        explained = 1 / (1 + values[2] ** 2 / max(values[1] ** 2 * price.var(), 1e-300))
    if demand == "exponential":
        # The regression finds the mean of log demand, which is σ²/2 below the log of mean demand.
        shift = np.eye(3)
        shift[0, 2] = values[2]
        values[0] += values[2] ** 2 / 2
        covariance = shift @ covariance @ shift.T
    errors = np.sqrt(covariance.diagonal()).tolist()
    stderr = dict(zip(("theta0", "theta1", "sigma"), errors, strict=True))
    theta0, theta1, sigma = values.tolist()
    return Fit(
        demand, method, theta0, theta1, sigma, stderr, float(explained) if np.ptp(signal) else 0.0
    )


def _least_squares(price: np.ndarray, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(θ0, θ1, σ) and their covariance."""
    rows, mean_price = len(price), price.mean()
    spread = rows * price.var()
    theta1 = -((price - mean_price) @ (signal - signal.mean())) / spread + 0.0
    theta0 = signal.mean() + theta1 * mean_price
    variance = ((signal - theta0 + theta1 * price) ** 2).sum() / (rows - 2)
    covariance = [
        [1 / rows + mean_price**2 / spread, mean_price / spread, 0],
        [mean_price / spread, 1 / spread, 0],
        [0, 0, 1 / (2 * (rows - 2))],
    ]
    return np.array([theta0, theta1, np.sqrt(variance)]), variance * np.array(covariance)
