"""What the players know of the game before it starts."""

from dataclasses import dataclass

from jax import Array

from npg_jax.agents.hypotheses import Hypothesis
from npg_jax.market.demand import DemandModel
from npg_jax.numerics.arrays import Real


@dataclass(frozen=True, kw_only=True)
class Params:
    """Every part is given these. A part with options has a subclass, which declares them."""

    hypothesis: Hypothesis
    demand: DemandModel
    """The model that turns a belief into prices and orders."""
    sigma: Real
    kappa: Real
    price_max: Real
    grid_step: Real
    ridge: Real
    history: Array | int
    """How many earlier sales the estimate starts with."""
