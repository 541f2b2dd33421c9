"""A config for a fitted market, with settings that suit its units."""

import json
import math

from npg_jax.config.values import MAX_NAME
from npg_jax.estimation.regression import Fit
from npg_jax.market.models import FAMILIES

_HEADROOM = 5
"""`price_max` over the choke price, less any cost. With more, noise ends the opening too early."""
_OPTIMISM = 0.1
"""The optimistic choke price is this·√(ln t / t) of itself above the estimate."""


def config_text(fit: Fit, name: str, cost: float = 0.0, salvage: float = 0.0) -> str:
    family = FAMILIES[fit.demand]
    choke_price = float(family.curve(fit.theta0, fit.theta1, fit.sigma).choke_price)
    headroom = float(family.headroom(choke_price, cost))
    costs = f"    cost: {cost!r}\n    salvage: {salvage!r}\n" if cost else ""
    # The ball is round in θ, so its effect on the choke price depends on the units of price.
    scale = fit.theta0 / math.hypot(1, choke_price) if fit.demand == "linear" else fit.theta1
    ridge = f", ridge: {max(1e-6 * choke_price**2, 1e-12):.1g}" if choke_price < 0.5 else ""
    policies = (f"{{name: lnpg{ridge}}}" if ridge else "lnpg", "cvp")
    printable = "".join(filter(str.isprintable, name)).strip()[:MAX_NAME] or "fitted"
    return f"""\
# Fitted by {fit.method}. price_max and kappa are chosen to suit the data's units.
seed: 0
trials: 5000
horizon: 1000
price_max: {cost + _HEADROOM * headroom:.{6 if cost else 2}g}
grid_points: 50001
save_trials: true
policies: [{", ".join(policies)}]
scenarios:
  - name: {json.dumps(printable, ensure_ascii=False)}
    demand: {fit.demand}
    theta0: {fit.theta0!r}
    theta1: {fit.theta1!r}
    sigma: {fit.sigma!r}
    kappa: {_OPTIMISM * scale * headroom / choke_price:.2g}
{costs}"""
