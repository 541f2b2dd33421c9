"""A scenario's keys, with their defaults and limits. Imports nothing heavy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from npg_jax.market.options import declared, option

if TYPE_CHECKING:
    from npg_jax.market.features import Feature

USUAL_PRICE_MAX = 50.0


class Information(NamedTuple):
    """What the players are shown, as far as that changes their code."""

    knows_sigma: bool = True
    sees_demand: bool = True
    features: int = 0


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The limits are wide enough for any units, and keep squares within float32."""

    demand: str = option("linear", choices=("linear", "exponential", "logit"), takes_code=True)
    theta0: float = option(low=-1e12, high=1e12)
    theta1: float = option(low=1e-12, high=1e12)
    sigma: float = option(low=0, high=1e12)
    kappa: float = option(low=0, high=1e12)
    price_max: float = option(USUAL_PRICE_MAX, low=1e-6, high=1e9)
    grid_points: int | str = option(5001, low=2, high=1e9, whole=True, word="continuous")
    cost: float = option(0.0, low=0, high=1e9, optional=True)
    salvage: float = option(0.0, low=0, high=1e9, optional=True)
    sigma_known: bool = option(True, is_flag=True, optional=True)
    observe: str = option("demand", choices=("demand", "sales"), optional=True)
    curve_options: Mapping[str, float] = field(default_factory=dict)
    """The further keys that a `Demand` brings, such as `midpoint`."""
    features: tuple["Feature", ...] = ()

    @property
    def keys(self) -> dict[str, Any]:
        """As a config gives them, less the features."""
        return {**{key: getattr(self, key) for key in KEYS}, **self.curve_options}

    @property
    def information(self) -> Information:
        return Information(self.sigma_known, self.observe == "demand", len(self.features))

    @property
    def grid_step(self) -> float | None:
        points = self.grid_points
        return None if isinstance(points, str) else (self.price_max - self.cost) / (points - 1)

    def known(self, has_costs: bool) -> dict[str, float]:
        """The numbers that the players are told."""
        return {
            "kappa": self.kappa,
            "price_max": self.price_max,
            "price_unit": self.price_max / USUAL_PRICE_MAX,
            **({} if self.grid_step is None else {"grid_step": self.grid_step}),
            **({"sigma": self.sigma} if self.sigma_known else {}),
            **({"cost": self.cost, "salvage": self.salvage} if has_costs else {}),
        }


KEYS = declared(Scenario)
