"""What the players know of the game."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from jax import Array

from npg_jax.agents.hypotheses import Hypothesis
from npg_jax.market.demand import DemandModel
from npg_jax.market.options import extended
from npg_jax.market.terms import Terms
from npg_jax.numerics.arrays import Real


@dataclass(frozen=True, kw_only=True)
class Params:
    """Every part is given these. A part with options has a subclass, which declares them."""

    hypothesis: Hypothesis
    demand: DemandModel
    """The model that turns a belief into prices and orders."""
    sigma: Real
    """Where it is unknown, the player's estimate so far, which starts at 0."""
    kappa: Real
    price_max: Real
    grid_step: Real
    """0 if prices are continuous."""
    has_grid: bool
    cost: Real
    salvage: Real
    terms: Terms
    """Those two again, as a curve holds them."""
    ridge: Real
    history: Array | int
    """How many earlier sales the estimate starts with."""
    feature_norm: Array | None
    """‖(1, x)‖ in this round, if there are features."""
    price_unit: Real
    """What prices count in where θ0 and θ1 are weighed together: the ridge, and nearness."""

    def knowing(self, **current: Any) -> Self:
        """With the values of this round."""
        return replace(self, **current)

    def between(self, top: Real, share: Real) -> Real:
        """The price this share of the way from the cost to `top`."""
        return self.cost + share * (top - self.cost)


@dataclass(frozen=True, kw_only=True)
class OwnParams(Params):
    """The engine's record for a user's part. Its options stay apart, so they can have any name."""

    options: Mapping[str, Any]

    def as_shown(self) -> Params:
        """The `params` that the user's functions get, in which each option is an attribute."""
        known = {name: value for name, value in vars(self).items() if name != "options"}
        return extended(Params, {**known, **self.options})
