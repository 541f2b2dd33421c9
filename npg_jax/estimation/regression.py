"""Fitting a demand curve to sales."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from npg_jax.errors import InputError
from npg_jax.estimation import design
from npg_jax.estimation.censored import maximum_likelihood
from npg_jax.estimation.design import Term
from npg_jax.estimation.sales import Sales

FORMS = ("linear", "exponential", "isoelastic")


class Fit(NamedTuple):
    demand: str
    method: str
    theta0: float
    theta1: float
    sigma: float
    stderr: dict[str, float]
    r_squared: float
    """On the scale of the regression. With sold-out rows, that of demand, not of sales."""
    elasticity: float
    """At the mean price, with the controls at their means."""
    effects: list[tuple[Term, float, float]]
    """Each with its standard error."""
    first_stage_f: float | None
    covariance: np.ndarray
    """The covariance of θ0, the effects, θ1 and σ, in that order."""

    @property
    def level(self) -> float:
        """θ0 with the controls at their means."""
        return self.theta0 + float(sum(x * term.values.mean() for term, x, _ in self.effects))

    @property
    def market(self) -> dict[str, Any]:
        """As a scenario's keys."""
        return {
            "demand": self.demand,
            "theta0": self.level,
            "theta1": self.theta1,
            "sigma": self.sigma,
        }

    def mean(self, price: np.ndarray) -> np.ndarray:
        line = self.level - self.theta1 * regressor(price, self.demand)
        if self.demand == "linear":
            return np.maximum(line, 0)
        return np.exp(line + self.sigma**2 / 2 * (self.demand == "isoelastic"))


def regressor(price: np.ndarray, demand: str) -> np.ndarray:
    return np.log(price) if demand == "isoelastic" else price


def signal(quantity: np.ndarray, demand: str) -> np.ndarray:
    return quantity if demand == "linear" else np.log(quantity)


def fit(sales: Sales, demand: str, robust: bool = False) -> Fit:
    """Least squares, in two stages with instruments, or maximum likelihood if any row sold out."""
    controls, instruments = _checked_terms(sales, demand)
    x, y = regressor(sales.price, demand), signal(sales.quantity, demand)
    columns = np.column_stack([np.ones(len(x)), *(term.values for term in controls), -x])
    if sales.sold_out.any():
        method, strength = "censored maximum likelihood", None
        values, covariance = maximum_likelihood(columns, y, sales.sold_out, robust)
        explained = 1 / (1 + values[-1] ** 2 / max((columns @ values[:-1]).var(), 1e-300))
    else:
        method = "two-stage least squares" if instruments else "least squares"
        values, covariance, strength = _least_squares(columns, y, instruments, robust)
        explained = 1 - (y - columns @ values[:-1]).var() / max(y.var(), 1e-300)
    if demand == "exponential":
        # The regression finds the mean of log demand, which is σ²/2 below the log of mean demand.
        shift = np.eye(len(values))
        shift[0, -1] = values[-1]
        values[0] += values[-1] ** 2 / 2
        covariance = shift @ covariance @ shift.T
    theta0, *effects, theta1, sigma = (values + 0.0).tolist()
    of_theta0, *of_effects, of_theta1, of_sigma = np.sqrt(abs(covariance.diagonal())).tolist()
    per_unit = {
        "linear": x.mean() / ((columns @ values[:-1]).mean() or np.inf),
        "exponential": x.mean(),
    }
    return Fit(
        demand=demand,
        method=method + ", with robust standard errors" * robust,
        theta0=theta0,
        theta1=theta1,
        sigma=sigma,
        stderr={"theta0": of_theta0, "theta1": of_theta1, "sigma": of_sigma},
        r_squared=float(explained) if np.ptp(y) else 0.0,
        elasticity=float(-theta1 * per_unit.get(demand, 1.0)),
        effects=list(zip(controls, effects, of_effects, strict=True)),
        first_stage_f=strength,
        covariance=covariance,
    )


def _checked_terms(sales: Sales, demand: str) -> tuple[list[Term], list[Term]]:
    price, seen, is_censored = sales.price, ~sales.sold_out, sales.sold_out.any()
    controls, instruments = (
        design.terms(c) if seen.any() else [] for c in (sales.controls, sales.instruments)
    )
    if seen.sum() < (fewest := 2 + len(controls) + max(len(instruments), 1)):
        kind = "rows that did not sell out" if is_censored else "rows with every value"
        skipped = ", ".join(f"{len(rows):,} ({why})" for why, rows in sales.skipped.items())
        raise InputError(
            f"This fit needs at least {fewest} {kind}, and the table has {seen.sum()}."
            + f" Rows skipped: {skipped}." * bool(skipped)
        )
    if np.ptp(price[seen]) <= 1e-12 * price.max():
        rows = "row that did not sell out" if is_censored else "row"
        raise InputError(f"Every {rows} has the price {price[seen][0]:g}. A slope needs several.")
    if demand == "isoelastic" and price.min() <= 0:
        raise InputError("A price of 0 has no logarithm. Remove its rows, or use --demand linear.")
    if is_censored:
        design.refuse_sold_out(sales.controls, seen)
    for last in ([Term("the price", None, regressor(price, demand))], instruments):
        if both := [term._replace(values=term.values[seen]) for term in (*controls, *last)]:
            design.refuse_repeats(both)
    return controls, instruments


def _least_squares(
    columns: np.ndarray, y: np.ndarray, instruments: list[Term], robust: bool
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """The coefficients and σ, their covariance, and the first stage's F. The price is last."""
    from linearmodels.iv import IV2SLS
    from scipy.linalg import block_diag

    def regress(y: np.ndarray, *parts: Any) -> Any:
        with warnings.catch_warnings(action="ignore"):  # Of statistics that an exact fit lacks.
            kind = "robust" if robust else "unadjusted"
            return IV2SLS(y, *parts).fit(cov_type=kind, debiased=True)

    # In standard units, so that a date's or a price's size cannot look like a lack of rank.
    to_standard = np.diag(1 / np.append(1, columns[:, 1:].std(0)))
    to_standard[0, 1:] = -columns[:, 1:].mean(0) * to_standard.diagonal()[1:]
    standard, strength = columns @ to_standard, None
    if instruments:
        outside = np.column_stack(
            [(t.values - t.values.mean()) / t.values.std() for t in instruments]
        )
        result = regress(y, standard[:, :-1], standard[:, -1], outside)
        first = regress(standard[:, -1], np.hstack([standard[:, :-1], outside]), None, None)
        count = len(instruments)
        moves, spread = first.params.values[-count:], first.cov.values[-count:, -count:]
        strength = float(moves @ np.linalg.pinv(spread) @ moves / count)
    else:
        result = regress(y, standard, None, None)
    values, freedom = to_standard @ result.params.values, len(y) - columns.shape[1]
    values[1:] *= bool(np.ptp(y))
    squares = (y - columns @ values) ** 2
    variance = squares.sum() / freedom
    of_sigma = (
        squares.var() / (4 * variance * freedom)
        if robust and variance
        else variance / (2 * freedom)
    )
    covariance = block_diag(to_standard @ result.cov.values @ to_standard.T, of_sigma)
    return np.append(values, np.sqrt(variance)), covariance, strength
