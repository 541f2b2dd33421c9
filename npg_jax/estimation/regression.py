"""Fitting a demand curve to sales, which is the step after `sales.read`.

Every form of demand is fitted as the line

    y = θ0 + Σ effect·control − θ1·x + σ·noise,

in which x is the price or its logarithm, and y is the quantity or its logarithm.
"""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.linalg import block_diag
from scipy.special import erfcx, log_ndtr

from npg_jax.config.noise import shape_of_residuals
from npg_jax.errors import InputError
from npg_jax.estimation.sales import MOST_GROUPS, Sales, Variable
from npg_jax.market.counts import Counts
from npg_jax.market.noise import NORMAL, Additive, Noise
from npg_jax.market.scenario import COUNTS

DEMAND_FORMS = ("linear", "exponential", "isoelastic")
NOISES = ("normal", "residuals", *COUNTS)


class Regressor(NamedTuple):
    """A column of the regression: a column of numbers, or 1 in the rows of one category."""

    column: str
    category: str | None
    values: np.ndarray

    @property
    def name(self) -> str:
        """The term as it is printed, such as `heat` or `day=sat`."""
        return self.column if self.category is None else f"{self.column}={self.category}"

    @property
    def centred(self) -> np.ndarray:
        """The values less their mean, with no digits lost if they are large, as time stamps are."""
        above = self.values - self.values.min()
        return above - above.mean()


class DemandFit(NamedTuple):
    """A fitted demand curve, with its standard errors."""

    demand: str
    method: str
    theta0: float
    """The intercept when every control is zero, or is its first category."""
    theta1: float
    sigma: float
    """Under counts this is the standard deviation at the rows' mean demand."""
    stderr: dict[str, float]
    r_squared: float
    """The share of the variance of y that is explained. It is of demand, not of capped sales."""
    elasticity: float
    """The price elasticity at the mean price, with the controls at their means."""
    effects: list[tuple[Regressor, float, float]]
    """Each term of the controls, with its effect and that effect's standard error."""
    first_stage_f: float | None
    """The F statistic of the instruments in the regression of the price, if there are any."""
    covariance: np.ndarray
    """The covariance of θ0, the effects, θ1, and σ or the dispersion, in that order."""
    level: float
    """The intercept θ0 with the controls at their means."""
    residuals: np.ndarray
    """Each row's y less the line."""
    noise: str
    """One of `NOISES`."""
    dispersion: float | None
    """Under counts, the variance of demand over its mean."""

    @property
    def distribution(self) -> Noise:
        """The noise of the fitted market."""
        if self.dispersion:
            return Counts(self.dispersion)
        return Additive(shape_of_residuals(self.residuals)) if self.noise == "residuals" else NORMAL

    @property
    def keys(self) -> dict[str, object]:
        """The fitted market as a scenario's keys, with the controls at their means."""
        line = {"demand": self.demand, "theta0": self.level, "theta1": self.theta1}
        if self.noise == "negative_binomial":
            return line | {"noise": {"kind": self.noise, "dispersion": self.dispersion}}
        noise = "table" if self.noise == "residuals" else self.noise
        return line | {"noise": noise} | ({} if self.dispersion else {"sigma": self.sigma})

    def mean(self, price: np.ndarray) -> np.ndarray:
        """Return mean demand at these prices, with the controls at their means."""
        line = self.level - self.theta1 * regressor(price, self.demand)
        if self.demand == "linear":
            return np.maximum(line, 0)
        return np.exp(line + self.sigma**2 / 2 if self.demand == "isoelastic" else line)


def fit(sales: Sales, demand: str, robust: bool = False, noise: str = "normal") -> DemandFit:
    """Fit a demand curve by least squares, or by maximum likelihood for counts or sold-out rows.

    Args:
        sales: The observations. With instruments, least squares is in two stages.
        demand: One of `DEMAND_FORMS`.
        robust: Whether the standard errors allow for unequal variance.
        noise: One of `NOISES`. All but `normal` need linear demand.
    """
    controls, instruments = checked_terms(sales, demand)
    _check_noise(sales, noise)
    x, y = regressor(sales.price, demand), response(sales.quantity, demand)
    columns = np.column_stack([np.ones(len(x)), *(term.centred for term in controls), -x])
    first_stage_f = None
    if noise in COUNTS:
        from npg_jax.estimation import counts  # statsmodels takes a second to import.

        method = f"{noise.replace('_', ' ').replace('poisson', 'Poisson')} maximum likelihood"
        values, covariance = counts.maximum_likelihood(
            columns, y.round(), noise == "poisson", robust
        )
        explained = 1 - (y - np.maximum(columns @ values[:-1], 0)).var() / max(y.var(), 1e-300)
    elif sales.sold_out.any():
        method = "censored maximum likelihood"
        values, covariance = _maximum_likelihood(columns, y, sales.sold_out, robust)
        explained = 1 / (1 + values[-1] ** 2 / max((columns @ values[:-1]).var(), 1e-300))
    else:
        method = "two-stage least squares" if instruments else "least squares"
        values, covariance, first_stage_f = _least_squares(columns, y, instruments, robust)
        explained = 1 - (y - columns @ values[:-1]).var() / max(y.var(), 1e-300)
    residuals = y - columns @ values[:-1]
    elasticity_per_slope = 1.0 if demand == "isoelastic" else x.mean()
    if demand == "linear":
        elasticity_per_slope /= (columns @ values[:-1]).mean() or np.inf
    # The regression's intercept has the controls at their means, and θ0 has them at zero.
    shift = np.eye(len(values))
    shift[0, 1:-2] = [-term.values.mean() for term in controls]
    if demand == "exponential":
        # The regression finds the mean of log demand, which is σ²/2 below the log of mean demand.
        shift[0, -1] = values[-1]
        values[0] += values[-1] ** 2 / 2
    level = float(values[0])
    values[0] += shift[0, 1:-2] @ values[1:-2]
    covariance = shift @ covariance @ shift.T
    theta0, *effects, theta1, sigma = (values + 0.0).tolist()  # Adding 0 turns −0 into 0.
    errors = np.sqrt(abs(covariance.diagonal())).tolist()
    stderr, dispersion = {"theta0": errors[0], "theta1": errors[-2]}, None
    if noise in COUNTS:
        sigma, dispersion = float(np.sqrt(sigma * y.mean())), sigma
    if noise != "poisson":
        stderr["dispersion" if dispersion else "sigma"] = errors[-1]
    return DemandFit(
        demand=demand,
        method=f"{method}, with robust standard errors" if robust else method,
        theta0=theta0,
        theta1=theta1,
        sigma=sigma,
        stderr=stderr,
        r_squared=float(explained) if np.ptp(y) else 0.0,
        elasticity=float(-theta1 * elasticity_per_slope),
        effects=list(zip(controls, effects, errors[1:-2], strict=True)),
        first_stage_f=first_stage_f,
        covariance=covariance,
        level=level,
        residuals=residuals,
        noise=noise,
        dispersion=dispersion,
    )


def _check_noise(sales: Sales, noise: str) -> None:
    """Refuse sales to which this noise cannot be fitted."""
    if noise != "normal" and sales.sold_out.any():
        raise InputError(f"--noise {noise} does not allow for rows that sold out. Leave it out.")
    is_odd = (sales.quantity < 0) | (abs(sales.quantity - sales.quantity.round()) > 1e-6)
    if noise in COUNTS and is_odd.any():
        raise InputError(
            f"--noise {noise} needs whole numbers from 0, and a row has the quantity "
            f"{sales.quantity[is_odd][0]:g}. Use --noise residuals."
        )
    if noise in COUNTS and sales.instruments:
        raise InputError(f"--noise {noise} cannot be used with --instrument. Leave one out.")


def regressor(price: np.ndarray, demand: str) -> np.ndarray:
    """Return the regression's x for a form of demand: the price or its logarithm."""
    return np.log(price) if demand == "isoelastic" else price


def response(quantity: np.ndarray, demand: str) -> np.ndarray:
    """Return the regression's y for a form of demand: the quantity or its logarithm."""
    return quantity if demand == "linear" else np.log(quantity)


def terms(variables: Mapping[str, Variable]) -> list[Regressor]:
    """Return a term for each column of numbers, and a 0/1 term for each category but the first."""
    found = []
    for name, values in variables.items():
        if not isinstance(values, pd.Categorical):
            found.append(Regressor(name, None, values))
            continue
        _, *categories = values.remove_unused_categories().categories
        if not 0 < len(categories) < MOST_GROUPS:
            advice = "Leave it out, or merge some of its values." if categories else "Leave it out."
            raise InputError(
                f"The column {name!r} needs from 2 to {MOST_GROUPS} categories, and has "
                f"{len(categories) + 1:,}. {advice}"
            )
        found += [Regressor(name, each, (values == each).astype(float)) for each in categories]
    return found


def checked_terms(sales: Sales, demand: str) -> tuple[list[Regressor], list[Regressor]]:
    """Return the terms of the controls and of the instruments, if the data can identify them."""
    price, seen = sales.price, ~sales.sold_out
    controls = terms(sales.controls) if seen.any() else []
    instruments = terms(sales.instruments) if seen.any() else []
    if seen.sum() < (fewest := 2 + len(controls) + max(len(instruments), 1)):
        kind = "rows with every value" if seen.all() else "rows that did not sell out"
        problem = f"This fit needs at least {fewest} {kind}, and the table has {seen.sum()}."
        for name, values in {**sales.controls, **sales.instruments}.items():
            if isinstance(values, pd.Categorical) and 2 * len(values.unique()) > len(values) > 2:
                problem += f" The column {name!r} is read as {len(values.unique())} categories."
        skipped = ", ".join(f"{len(rows):,} ({why})" for why, rows in sales.skipped.items())
        raise InputError(f"{problem} Rows skipped: {skipped}." if skipped else problem)
    if np.ptp(price[seen]) <= 1e-12 * price.max():
        rows = "row" if seen.all() else "row that did not sell out"
        raise InputError(f"Every {rows} has the price {price[seen][0]:g}. A slope needs several.")
    if demand == "isoelastic" and price.min() <= 0:
        raise InputError("A price of 0 has no logarithm. Remove its rows, or use --demand linear.")
    for name, values in sales.controls.items():
        if isinstance(values, pd.Categorical) and (hidden := set(values) - set(values[seen])):
            raise InputError(
                f"Every row with {name} = {min(hidden)!r} sold out, so its effect cannot be "
                "estimated. Remove those rows, or merge that value with another."
            )
    _refuse_collinear([*controls, Regressor("the price", None, regressor(price, demand))], seen)
    if instruments:
        _refuse_collinear([*controls, *instruments], seen)
    return controls, instruments


def _refuse_collinear(columns: list[Regressor], rows: np.ndarray) -> None:
    """Refuse a term that, in these rows, follows from a constant and the terms before it."""
    matrix = np.column_stack([term.values[rows] for term in columns])
    is_constant = np.ptp(matrix, axis=0) == 0
    centred = matrix - matrix[0]
    centred -= centred.mean(0)
    lengths = np.where(is_constant, 1, np.linalg.norm(centred, axis=0))
    unexplained = abs(np.diagonal(np.linalg.qr(centred / lengths, mode="r")))
    if (is_collinear := is_constant | (unexplained < 1e-7)).any():
        raise InputError(
            f"{columns[is_collinear.argmax()].name!r} is constant, or follows from the other "
            "columns, so its effect cannot be told from theirs. Leave one out."
        )


def _least_squares(
    columns: np.ndarray, y: np.ndarray, instruments: list[Regressor], robust: bool
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """Return the coefficients and σ, their covariance, and the first stage's F.

    The first of the columns is the constant, and the last is minus the price.
    """
    from linearmodels.iv import IV2SLS

    def estimate(*data: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients and their covariance, given the arguments of `IV2SLS`."""
        with warnings.catch_warnings(action="ignore"):  # An exact fit lacks some statistics.
            result = IV2SLS(*data).fit(cov_type="robust" if robust else "unadjusted", debiased=True)
        return result.params.to_numpy(), result.cov.to_numpy()

    # The fit is in standard units, so that a column's size cannot look like low rank.
    to_standard = np.diag(1 / np.append(1, columns[:, 1:].std(0)))
    to_standard[0, 1:] = -columns[:, 1:].mean(0) * to_standard.diagonal()[1:]
    standard = columns @ to_standard
    first_stage_f = None
    if instruments:
        controls, price = standard[:, :-1], standard[:, -1]
        z = np.column_stack([term.centred / term.centred.std() for term in instruments])
        coefficients, covariance = estimate(y, controls, price, z)
        slopes, spread = estimate(price, np.hstack([controls, z]), None, None)
        count = len(instruments)
        wald = slopes[-count:] @ np.linalg.pinv(spread[-count:, -count:]) @ slopes[-count:]
        first_stage_f = float(wald / count)
    else:
        coefficients, covariance = estimate(y, standard, None, None)
    values = to_standard @ coefficients
    values[1:] *= bool(np.ptp(y))  # If sales never vary, any slope is only rounding.
    freedom = len(y) - columns.shape[1]
    squares = (y - columns @ values) ** 2
    variance = squares.sum() / freedom
    variance_of_sigma = variance / (2 * freedom)
    if robust and variance:
        variance_of_sigma = squares.var() / (4 * variance * freedom)
    covariance = block_diag(to_standard @ covariance @ to_standard.T, variance_of_sigma)
    return np.append(values, np.sqrt(variance)), covariance, first_stage_f


def _maximum_likelihood(
    columns: np.ndarray, y: np.ndarray, sold_out: np.ndarray, robust: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and σ of Tobin's (1958) model, and their covariance.

    A row that sold out shows only that demand was at least its quantity.

    The search is over Olsen's (1978) parameters, β/σ and 1/σ, which have one maximum. It runs
    in units of the least-squares fit to the other rows, so that it starts near there in any data.
    """
    seen = ~sold_out
    to_standard = np.linalg.inv(np.linalg.qr(columns[seen], mode="r")) * np.sqrt(seen.sum())
    standard = columns @ to_standard
    start = standard[seen].T @ y[seen] / seen.sum()
    residuals = y - standard @ start
    unit = np.sqrt(np.mean(np.where(seen, residuals, np.maximum(residuals, 0)) ** 2))
    if not unit > 1e-11 * abs(y).max():
        raise InputError(
            "The likelihood has no maximum: the rows that did not sell out lie exactly on a line. "
            "Add rows, or leave out --stock."
        )
    # Each row's standardised residual z is linear in the parameters, with these slopes.
    slopes = np.column_stack([-standard, residuals / unit])

    def loss(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return minus the log-likelihood, each row's share of its gradient, and its Hessian."""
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
        lambda point: loss(point)[0],
        np.append(0 * start, 1),
        jac=lambda point: loss(point)[1].sum(0),
        hess=lambda point: loss(point)[2],
        method="trust-exact",
        tol=1e-9,
    ).x
    _, scores, hessian = loss(point)
    covariance = np.linalg.pinv(hessian)
    if scores.sum(0) @ covariance @ scores.sum(0) > 1e-6:
        problem = "The search for the likelihood's maximum did not settle."
        raise InputError(f"{problem} Leave out --stock.")
    if robust:
        covariance = covariance @ scores.T @ scores @ covariance
    # The delta method carries the covariance from Olsen's parameters to the coefficients and σ.
    sigma = unit / point[-1]
    jacobian = block_diag(sigma * to_standard, 0.0)
    jacobian[:, -1] = -sigma / point[-1] * np.append(to_standard @ point[:-1], 1)
    values = np.append(to_standard @ (start + sigma * point[:-1]), sigma)
    return values, jacobian @ covariance @ jacobian.T
