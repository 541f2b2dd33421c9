"""The built-in kinds of demand, by name."""

from npg_jax.market.curves import LOGIT, Demand
from npg_jax.market.demand import Family
from npg_jax.market.exponential import EXPONENTIAL
from npg_jax.market.linear import LINEAR

FAMILIES: dict[str, Family] = {"linear": LINEAR, "exponential": EXPONENTIAL}
DEMANDS: dict[str, Family | Demand] = {**FAMILIES, "logit": LOGIT}
