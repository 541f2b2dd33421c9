"""A scenario's keys, with their defaults and limits. Imports nothing heavy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from npg_jax.options import declared, option


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The limits are wide enough for any units, and keep squares within float32."""

    demand: str = option("linear", choices=("linear", "exponential", "logit"), takes_code=True)
    theta0: float = option(low=-1e12, high=1e12)
    theta1: float = option(low=1e-12, high=1e12)
    sigma: float = option(low=0, high=1e12)
    kappa: float = option(low=0, high=1e12)
    price_max: float = option(50.0, low=1e-6, high=1e9)
    grid_points: int = option(5001, low=2, high=1e9, whole=True)
    curve_options: Mapping[str, float] = field(default_factory=dict)
    """The further keys that a `Demand` brings, such as `midpoint`."""

    @property
    def keys(self) -> dict[str, Any]:
        """As a config gives them."""
        return {**{key: getattr(self, key) for key in KEYS}, **self.curve_options}

    @property
    def known(self) -> dict[str, float]:
        """What the players are told."""
        told = {"sigma": self.sigma, "kappa": self.kappa, "price_max": self.price_max}
        return told | {"grid_step": self.price_max / (self.grid_points - 1)}


KEYS = declared(Scenario)
