"""The demand models, by name."""

from npg_jax.market.demand import Demand
from npg_jax.market.exponential import EXPONENTIAL
from npg_jax.market.linear import LINEAR

MODELS: dict[str, Demand] = {"linear": LINEAR, "exponential": EXPONENTIAL}
