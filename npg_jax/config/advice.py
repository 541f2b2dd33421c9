"""Warnings about settings that are allowed, and will disappoint."""

import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from npg_jax.agents.beliefs import OPTIMISTIC
from npg_jax.config.schema import Config
from npg_jax.config.study import Cell
from npg_jax.errors import listing
from npg_jax.market.families import EXPONENTIAL
from npg_jax.market.truth import identity

_RADIUS = math.sqrt(math.log(100) / 100)  # Per unit of κ, in round 100.
# The first is about where the retailer's price passes the choke price.
_HARMFUL_OPTIMISM, _SUGGESTED_OPTIMISM = 0.45, 0.05
_FEWEST_PRICES = 10


class _Line:
    """A cell's market as the line from demand at zero to the choke price."""

    def __init__(self, cell: Cell):
        scenario = cell.values.scenario
        model, curve = cell.structure.market.on_host([scenario])
        self.is_log = cell.structure.market.demand is EXPONENTIAL
        self.choke_price = np.asarray(curve.choke_price).item()
        self.headroom = float(model.headroom(self.choke_price, scenario.cost))
        level = np.asarray(model.mean(curve, 0.0)).item()
        self.slope = scenario.theta1 if self.is_log else level / self.choke_price
        self._scale = math.sqrt(1 + len(scenario.features))

    def optimism(self, kappa: float) -> float:
        """How far the ball lifts the choke price in round 100, as a share of the headroom."""
        share = kappa * _RADIUS / self.slope
        if share >= 1:
            return math.inf
        if self.is_log:
            return share / (1 - share)
        choke = self.choke_price / self._scale
        lifted = math.tan(math.atan(choke) + math.asin(share / math.hypot(1, choke)))
        return (lifted - choke) * self._scale / self.headroom

    @property
    def suggested_kappa(self) -> float:
        tiny = 1e-6 * self.slope * min(self.headroom, 1)
        return tiny * _SUGGESTED_OPTIMISM / self.optimism(tiny)


def warnings(config: Config, cells: list[Cell]) -> Iterator[str]:
    def where(is_affected: Callable[[Cell], bool], dimension: str = "scenario") -> str:
        return listing(getattr(cell, dimension) for cell in cells if is_affected(cell))

    markets = {(cell.structure.market, identity(cell.values.scenario)): cell for cell in cells}
    line_of = cache(lambda key: _Line(markets[key]))

    def line(cell: Cell) -> _Line:
        return line_of((cell.structure.market, identity(cell.values.scenario)))

    if bold := [cell for cell in cells if line(cell).optimism(_kappa(cell)) > _HARMFUL_OPTIMISM]:
        first, optimism = bold[0], line(bold[0]).optimism(_kappa(bold[0]))
        effect = "without bound" if optimism > 9 else f"by {optimism:.0%}"
        yield (
            f"kappa is too large for the units of {listing(cell.scenario for cell in bold)}. In "
            f"{first.scenario} it still lifts the believed choke price {effect} in round 100, so "
            f"the retailer prices far too high. Try kappa: {line(first).suggested_kappa:.1g}."
        )
    if names := where(lambda cell: _ridge_bends(cell, line(cell))):
        yield (
            f"Prices are so small in {names} that the default ridge flattens the estimated line. "
            "Quote them in smaller units, or give the policies `ridge: 1e-12`."
        )
    if names := where(lambda cell: _grid_is_coarse(cell, line(cell))):
        yield (
            f"The price grid has under {_FEWEST_PRICES} points that sell in {names}, which will "
            "be most of the leader's regret. Raise grid_points."
        )
    if names := where(_starts_blind, "policy"):
        yield (
            f"With no opening and no history, {names} will start above the choke price, and may "
            "never learn. Add `history: 10`, or an opening."
        )
    if all(cell.values.scenario.observe == "demand" for cell in cells) and (
        names := where(lambda cell: cell.values.options["censoring"] == "ignore", "policy")
    ):
        yield f"`censoring` does nothing in {names}, because no scenario has `observe: sales`."
    if config.trials == 1:
        yield "One trial gives no standard error. It is stored as 0."


def _kappa(cell: Cell) -> float:
    """The larger of the two players', or 0 if their belief does not use it."""
    scenario, options = cell.values
    if cell.structure.policy.belief is not OPTIMISTIC:
        return 0.0
    is_unequal = cell.structure.policy.unequal
    return max(options["leader_kappa"], options["follower_kappa"]) if is_unequal else scenario.kappa


def _ridge_bends(cell: Cell, line: _Line) -> bool:
    policy, ridge = cell.structure.policy, cell.values.options["ridge"]
    is_exposed = not (policy.is_oracle or policy.is_unit_free)
    return is_exposed and policy.options["ridge"].default == ridge > 0.02 * line.headroom**2


def _grid_is_coarse(cell: Cell, line: _Line) -> bool:
    step = cell.values.scenario.grid_step or 0.0
    return cell.structure.policy.uses_price_grid and line.headroom < _FEWEST_PRICES * step


def _starts_blind(cell: Cell) -> bool:
    policy, options = cell.structure.policy, cell.values.options
    is_exposed = not (policy.is_oracle or policy.belief.is_own or policy.follower.is_own)
    history = options.get("follower_history", options["history"])
    too_few = history < 2 + len(cell.values.scenario.features)
    return is_exposed and options["opening"] == "none" and too_few
