"""The benchmark's market, the paper's Fig. 8a, and what is solved about it beforehand."""

import numpy as np

from npg_jax import equilibrium
from npg_jax.market import newsvendor
from npg_jax.market.equilibrium import best_wholesale_price
from npg_jax.market.families import LINEAR

THETA0, THETA1, SIGMA, KAPPA = 73.0, 7.0, 3.2, 1.0
PRICE_MAX, GRID_POINTS, RIDGE = 50.0, 5001, 1e-6
STEP = PRICE_MAX / (GRID_POINTS - 1)

BEST_PROFIT = equilibrium(THETA0, THETA1, SIGMA)["riskless"]["leader_profit"]
GRID = np.linspace(0, PRICE_MAX, GRID_POINTS)
_CURVE = LINEAR.curve(THETA0, THETA1, SIGMA)
VALUES = np.asarray(newsvendor.follower_profit(LINEAR, "exact", _CURVE, GRID))
"""V(a) on the grid."""
SHAPES = np.linspace(0, 1, 513)
SHARES = best_wholesale_price(LINEAR, "riskless", LINEAR.standard(SHAPES[:, None]))[:, 0]
"""a*/H against θ0/(θ0 + 5σ)."""
