"""Signs that the model does not suit the data, as warnings for the user.

These checks run after `regression.fit`. They change no estimate.
"""

import itertools
import shlex
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import null_space
from scipy.special import fdtrc, stdtrit

from npg_jax.config.noise import FEWEST_RESIDUALS
from npg_jax.errors import InputError, quote
from npg_jax.estimation import regression
from npg_jax.estimation.regression import DemandFit, regressor, response
from npg_jax.estimation.sales import MOST_GROUPS, Sales
from npg_jax.tables.numbers import is_missing

_WEAK_F = 10
# A richer model is clearly better if it removes this share of the variance left, at this p-value.
_CLEAR_GAIN, _P_VALUE = 0.04, 1e-4
# Noise is clearly not the paper's beyond this skewness, excess kurtosis, or ratio of two spreads.
_CLEAR_SKEWNESS, _CLEAR_KURTOSIS, _CLEAR_GROWTH = 0.5, 1.5, 1.3
# To save time, a control is tried as a category on its commonest values and a sample of rows.
_MOST_VALUES, _MOST_ROWS = 60, 10_000


def warnings_about(sales: Sales, fit: DemandFit, is_group: bool = False) -> list[str]:
    """Return a message for each reason to doubt a fit. A flag is advised only if it would work.

    Args:
        sales: The observations.
        fit: The fit to them.
        is_group: Whether the sales are one group of `--by`, which cannot be given twice.
    """
    found = []
    for name in sales.guessed_categories:
        values = {**sales.controls, **sales.instruments}.get(name)
        if values is not None and 2 * (labels := len(pd.unique(values))) > len(values):
            found.append(
                f"The column {name!r} is read as categories, with {labels} labels such as "
                f"{quote(values[0])} in {len(values)} rows, so few rows are left to fit the slope. "
                "If it holds amounts or dates, write them as plain numbers or as 2024-01-31."
            )
    price = sales.price
    error = fit.stderr["theta1"]
    low, high = price.min(), price.max()
    margin = stdtrit(len(price) - 2, 0.975) * error
    if fit.theta1 <= margin:
        advice = "Check the columns, or use data in which price varies more."
        if fit.theta1 < -margin:
            advice = (
                "It rises with the price. Check the columns, and allow for whatever raises both, "
                "such as a store or a season."
            )
        found.append(
            f"The slope is not clearly negative: demand changes by {-fit.theta1:.4g} ± {error:.2g} "
            f"per unit of price. {advice}"
        )
    if price.std() < 0.03 * price.mean():
        found.append(
            f"Prices have too little spread ({price.std() / price.mean():.1%} of their mean), "
            "so the slope rests on small differences."
        )
    if fit.first_stage_f is not None and fit.first_stage_f < _WEAK_F:
        found.append(
            f"The instruments are weak: the first stage's F is {fit.first_stage_f:.3g}, under "
            f"{_WEAK_F}. The slope is then biased, and its standard error too small."
        )
    if fit.first_stage_f is None and fit.r_squared < 0.03:
        found.append(
            f"The fit explains next to nothing (R² = {fit.r_squared:.3f}). If each row is one "
            "transaction, add up the sales of each day or week first."
        )
    found += [
        f"The column {name!r} splits the rows into clearly different markets, which this fit "
        f"pools.{_advice_on_splitting(sales, name, fit.demand, is_group)}"
        for name in _splitting_columns(sales, fit)
    ]
    found += [
        f"The control {name!r} is fitted as one slope, but its values look like labels, and an "
        f"effect for each value fits clearly better.{_advice_on_labels(sales, name, fit.demand)}"
        for name in sales.controls
        if _is_better_as_category(sales, fit, name)
    ]
    if fit.theta1 <= 0 or fit.demand == "isoelastic":
        return found
    is_linear = fit.demand == "linear"
    scale = (fit.level if is_linear else 1) / fit.theta1
    if scale > min(2 * high, high + 4 * (high - low)):
        found.append(
            f"The {'choke price' if is_linear else 'markup 1/theta1'}, {scale:.4g}, is far outside "
            f"the observed prices ({low:.4g} to {high:.4g}), so the equilibrium is an "
            "extrapolation."
        )
    negative = int(np.count_nonzero(price > scale)) if is_linear else 0
    if negative > 0.05 * len(price) and not fit.dispersion:  # Counts then predict no sales.
        advice = ": try --demand exponential."
        if sales.quantity.min() <= 0:
            advice = ", and an exponential curve cannot be fitted to rows with no sales."
        found.append(
            f"The line predicts negative demand on {negative:,} of {len(price):,} rows. "
            f"Demand is not linear here{advice}"
        )
    if is_linear and fit.theta1 > margin and not sales.sold_out.any():
        found += _about_counts(sales, fit) if fit.dispersion else _about_residuals(sales, fit)
    return found


def _about_residuals(sales: Sales, fit: DemandFit) -> Iterator[str]:
    """Warn if a line's residuals are clearly not normal, or clearly spread out with the mean."""
    residuals, mean = fit.residuals, sales.quantity - fit.residuals
    if len(residuals) < FEWEST_RESIDUALS or fit.sigma <= 1e-9 * abs(sales.quantity).max():
        return
    are_counts = sales.quantity.min() >= 0 and not (sales.quantity % 1).any()
    skewness, kurtosis = stats.skew(residuals), stats.kurtosis(residuals)
    faults = []
    if abs(skewness) > _CLEAR_SKEWNESS and stats.skewtest(residuals).pvalue < _P_VALUE:
        faults.append(f"skewed (skewness {skewness:.2g})")
    if kurtosis > _CLEAR_KURTOSIS and stats.kurtosistest(residuals).pvalue < _P_VALUE:
        faults.append(f"heavy-tailed (excess kurtosis {kurtosis:.3g})")
    if faults and fit.noise == "normal":
        yield (
            f"The residuals are clearly {' and '.join(faults)}, so normal noise gives the wrong "
            "orders. Use --noise residuals to play them as they are."
        )
    if np.ptp(mean) <= 1e-9 * abs(mean).max() or not np.ptp(abs(residuals)):
        return
    lowest, _, highest = (x.std() for x in np.array_split(residuals[np.argsort(mean)], 3))
    p_value = stats.pearsonr(mean, abs(residuals), alternative="greater").pvalue
    if highest > _CLEAR_GROWTH * lowest and p_value < _P_VALUE:
        counts = "--noise negative_binomial, " if are_counts else ""
        yield (
            f"The spread of the residuals grows with the mean, from {lowest:.3g} in the lowest "
            f"third of the rows to {highest:.3g} in the highest, and this fit has one sigma. Try "
            f"{counts}--demand exponential, or `proportional` noise in the config with a `sigma` "
            f"of {fit.sigma / np.sqrt(np.mean(mean**2)):.2g}, which is then a share of the mean."
        )


def _about_counts(sales: Sales, fit: DemandFit) -> Iterator[str]:
    """Warn if sales clearly vary more or less than the fitted counts do, by Pearson's test."""
    mean = sales.quantity - fit.residuals
    used = mean > 0.1  # The test does not hold for rows that expect next to no sales.
    if (freedom := int(used.sum()) - len(fit.effects) - 2) < 1:
        return
    ratio = np.sum(fit.residuals[used] ** 2 / mean[used]) / freedom
    below = stats.chi2.cdf(ratio * freedom, freedom)
    start = f"The variance of sales is {ratio:.3g} times their mean, where"
    if fit.noise == "poisson" and ratio > _CLEAR_GROWTH and below > 1 - _P_VALUE:
        yield f"{start} Poisson's equals it. Use --noise negative_binomial."
    elif ratio < 1 / _CLEAR_GROWTH and below < _P_VALUE:
        yield f"{start} that of counts is at least their mean. Use --noise residuals."
    elif fit.noise == "negative_binomial" and fit.dispersion == 1:
        yield "Sales vary no more than Poisson's do, so the dispersion is 1. Use --noise poisson."


def _advice_on_splitting(sales: Sales, name: str, demand: str, is_group: bool) -> str:
    """Return a sentence for each flag that would allow for a column's different markets."""
    if name in sales.unreadable:
        return " The column shares its name with another, or has errors in its cells."
    labels = sales.labels[name]
    groups = [label for label in pd.unique(labels) if not is_missing(label)]
    advice = ""
    controls = {**sales.controls, name: pd.Categorical(labels)}
    is_known = pd.Series(labels).isin(groups).to_numpy()
    if _can_be_fitted(sales._replace(controls=controls).only(is_known), demand):
        advice = f" Use --category {shlex.quote(name)} for an effect for each value."
    for label in groups if len(pd.unique(labels)) <= MOST_GROUPS else ():
        if _can_be_fitted(sales.only(labels == label).without_constant_controls(), demand):
            if is_group:
                return f"{advice} Use --where {shlex.quote(f'{name}={label}')} to fit one of them."
            return f"{advice} Use --by {shlex.quote(name)} for separate fits."
    return advice


def _advice_on_labels(sales: Sales, name: str, demand: str) -> str:
    """Return a sentence on how to make a category of a control, if that can be done."""
    _, first, group = np.unique(sales.controls[name], return_index=True, return_inverse=True)
    varying = {other: x for other, x in sales.controls.items() if (x != x[first][group]).any()}
    if not _can_be_fitted(
        sales._replace(controls={**varying, name: pd.Categorical(group)}), demand
    ):
        return ""
    fixed = ", ".join(repr(other) for other in sales.controls if other not in (name, *varying))
    rest = f", and leave out {fixed}, whose effect that includes" if fixed else ""
    return f" Use --category {shlex.quote(name)} in place of --control{rest}."


def _can_be_fitted(sales: Sales, demand: str) -> bool:
    """Return whether the sales identify every term, in a sample that has every category."""
    rows = np.random.default_rng(0).permutation(len(sales.price))[:_MOST_ROWS]
    for values in (*sales.controls.values(), *sales.instruments.values()):
        if isinstance(values, pd.Categorical):
            kinds = 2 * values.codes.astype(int) + sales.sold_out
            rows = np.union1d(rows, np.unique(kinds, return_index=True)[1])
    try:
        regression.checked_terms(sales.only(rows), demand)
    except InputError:
        return False
    return True


def _splitting_columns(sales: Sales, fit: DemandFit) -> list[str]:
    """Return up to two columns for which a line for each value fits clearly better than one line.

    The test is Chow's (1960), and the column with the greater gain comes first.
    """
    seen = ~sales.sold_out
    rows = int(seen.sum())
    x, y = regressor(sales.price, fit.demand)[seen], response(sales.quantity, fit.demand)[seen]
    y = y - sum(effect * term.centred[seen] for term, effect, _ in fit.effects)

    def residual_squares(group: np.ndarray) -> float:
        """Return the sum of squared residuals, with a line for each group."""
        dx, dy = (v - (np.bincount(group, v) / np.bincount(group))[group] for v in (x, y))
        spread = np.maximum(np.bincount(group, dx * dx), 1e-12 * x @ x)
        return float(dy @ dy - (np.bincount(group, dx * dy) ** 2 / spread).sum())

    pooled = residual_squares(np.zeros(rows, int))
    gains = {}
    for name, labels in sales.labels.items():
        group, names = pd.factorize(labels[seen])
        added, freedom = 2 * len(names) - 2, rows - 2 * len(names)
        if added and freedom >= added and pooled > 1e-12 * y @ y:
            apart = max(residual_squares(group), 1e-12 * pooled)
            gain = 1 - (apart / freedom) / (pooled / (rows - 2))
            p_value = fdtrc(added, freedom, max(pooled - apart, 0) / added / (apart / freedom))
            if gain > _CLEAR_GAIN and p_value < _P_VALUE:
                gains[name] = gain
    return sorted(gains, key=lambda name: -gains[name])[:2]


def _is_better_as_category(sales: Sales, fit: DemandFit, name: str) -> bool:
    """Return whether a control of whole numbers fits clearly better with an effect for each value.

    The model is fitted again by the same method, with the control as a category. A Wald test then
    asks whether the effects lie on a line. For least squares this is the usual F test.
    """
    values = sales.controls[name]
    scale = abs(response(sales.quantity, fit.demand)).max()
    if isinstance(values, pd.Categorical) or (values % 1).any() or fit.sigma <= 1e-9 * scale:
        return False
    common = pd.Series(values[~sales.sold_out]).value_counts().index[:_MOST_VALUES]
    rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isin(values, common)))
    sales = sales.only(rows[:_MOST_ROWS])
    levels, first, group = np.unique(sales.controls[name], return_index=True, return_inverse=True)
    if not 3 <= len(levels) <= len(group) / 2:
        return False
    try:
        terms = [term for term in regression.terms(sales.controls) if np.ptp(term.values)]
        # Terms that are fixed within each value, such as a store's region, are part of its effect.
        is_fixed = [(term.values == term.values[first][group]).all() for term in terms]
        others = {str(i): term.values for i, term in enumerate(terms) if not is_fixed[i]}
        controls = {"": pd.Categorical(group), **others}
        apart = regression.fit(sales._replace(controls=controls), fit.demand)
    except InputError:
        return False
    fixed = np.array([term.values[first] for term in itertools.compress(terms, is_fixed)])
    steps = fixed[:, 1:] - fixed[:, :1]
    contrasts = null_space(steps / abs(steps).max(1, keepdims=True))
    added, freedom = contrasts.shape[1], len(group) - len(apart.effects) - 2
    if not added:
        return False
    gaps = np.array([effect for _, effect, _ in apart.effects[: len(levels) - 1]]) @ contrasts
    spread = contrasts.T @ apart.covariance[1 : len(levels), 1 : len(levels)] @ contrasts
    wald = gaps @ np.linalg.solve(spread + (1e-12 * scale) ** 2 * np.eye(added), gaps)
    gain = 1 - (freedom + added) / (freedom + wald)
    return bool(gain > _CLEAR_GAIN and fdtrc(added, freedom, wald / added) < _P_VALUE)
