"""Signs that the model does not suit the data."""

import numpy as np
from scipy.special import stdtrit

from npg_jax.estimation.regression import Fit
from npg_jax.estimation.sales import Sales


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
    if fit.theta1 <= 0:
        return found
    is_linear = fit.demand == "linear"
    reach = (fit.theta0 if is_linear else 1) / fit.theta1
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
