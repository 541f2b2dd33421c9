"""The demand models, by name."""

from npg_jax.economics.demand import Demand
from npg_jax.economics.exponential import EXPONENTIAL
from npg_jax.economics.linear import LINEAR

MODELS: dict[str, Demand] = {"linear": LINEAR, "exponential": EXPONENTIAL}
