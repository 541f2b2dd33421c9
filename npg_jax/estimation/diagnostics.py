"""Signs that the model does not suit the data."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc, stdtrit

from npg_jax.estimation.regression import Fit, regressor, signal
from npg_jax.estimation.sales import Sales

_WEAK = 10
_CLEAR_GAIN, _CHANCE = 0.04, 1e-4  # Of the variance left, and the p-value.


def _splitting_columns(sales: Sales, fit: Fit) -> list[str]:
    """The two by which a line for each group fits best, if clearly better than one (Chow, 1960)."""
    seen, rows = ~sales.sold_out, int((~sales.sold_out).sum())
    x, y = regressor(sales.price, fit.demand)[seen], signal(sales.quantity, fit.demand)[seen]
    y = y - sum(effect * term.values[seen] for term, effect, _ in fit.effects)

    def left(group: np.ndarray) -> float:
        dx, dy = (v - (np.bincount(group, v) / np.bincount(group))[group] for v in (x, y))
        spread = np.maximum(np.bincount(group, dx * dx), 1e-12 * x @ x)
        return float(dy @ dy - (np.bincount(group, dx * dy) ** 2 / spread).sum())

    pooled, gains = left(np.zeros(rows, int)), dict[str, float]()
    for name, labels in sales.labels.items():
        group, names = pd.factorize(labels[seen])
        added, freedom = 2 * len(names) - 2, rows - 2 * len(names)
        if added and freedom >= added and pooled > 1e-12 * y @ y:
            apart = max(left(group), 1e-12 * pooled)
            gain = 1 - (apart / freedom) / (pooled / (rows - 2))
            chance = fdtrc(added, freedom, max(pooled - apart, 0) / added / (apart / freedom))
            gains |= {name: gain} if gain > _CLEAR_GAIN and chance < _CHANCE else {}
    return sorted(gains, key=lambda name: -gains[name])[:2]


def warnings_about(sales: Sales, fit: Fit) -> list[str]:
    price, error, found = sales.price, fit.stderr["theta1"], []
    low, high = price.min(), price.max()
    if fit.theta1 <= stdtrit(len(price) - 2, 0.975) * error:
        found.append(
            f"The slope is not clearly negative: demand changes by {-fit.theta1:.4g} ± {error:.2g} "
            "per unit of price. Check the columns, or use data in which price varies more."
        )
    if price.std() < 0.03 * price.mean():
        found.append(
            f"Prices have too little spread ({price.std() / price.mean():.1%} of their mean), "
            "so the slope rests on small differences."
        )
    if fit.first_stage_f is not None and fit.first_stage_f < _WEAK:
        found.append(
            f"The instruments are weak: the first stage's F is {fit.first_stage_f:.3g}, under "
            f"{_WEAK}. The slope is then biased, and its standard error too small."
        )
    if fit.first_stage_f is None and fit.r_squared < 0.03:
        found.append(
            f"The fit explains next to nothing (R² = {fit.r_squared:.3f}). If each row is one "
            "transaction, add up the sales of each day or week first."
        )
    found += [
        f"The column {name!r} splits the rows into clearly different markets, which this fit "
        "pools. Give it to --by, --where or --control."
        for name in _splitting_columns(sales, fit)
    ]
    if fit.theta1 <= 0 or fit.demand == "isoelastic":
        return found
    is_linear = fit.demand == "linear"
    reach = (fit.level if is_linear else 1) / fit.theta1
    if reach > min(2 * high, high + 4 * (high - low)):
        found.append(
            f"The choke price, {reach:.4g}, is far outside the observed prices ({low:.4g} to "
            f"{high:.4g}), so the equilibrium is an extrapolation."
        )
    negative = int(np.count_nonzero(price > reach)) if is_linear else 0
    if negative > 0.05 * len(price):
        found.append(
            f"The line predicts negative demand on {negative:,} of {len(price):,} rows. "
            "Demand is not linear here: try --demand exponential."
        )
    return found
