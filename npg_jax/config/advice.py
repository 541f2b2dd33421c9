"""Warnings about settings that are allowed, and will disappoint."""

from collections.abc import Callable, Iterator

from npg_jax.agents.beliefs import OPTIMISTIC
from npg_jax.config.schema import Config
from npg_jax.config.study import Cell
from npg_jax.text import listing


def warnings(config: Config, cells: list[Cell]) -> Iterator[str]:
    def where(is_affected: Callable[[Cell], bool], dimension: str) -> str:
        return listing(getattr(cell, dimension) for cell in cells if is_affected(cell))

    if names := where(_is_too_optimistic, "scenario"):
        yield (
            f"kappa is over 1.5 times theta1 in {names}. The retailer will price above the "
            "choke price for hundreds of rounds. A kappa below theta1/2 avoids that."
        )
    if names := where(_starts_blind, "policy"):
        yield (
            f"With no opening and no history, {names} will start above the choke price, and may "
            "never learn. Add `history: 10`, or an opening."
        )
    if all(cell.setting.scenario.observe == "demand" for cell in cells) and (
        names := where(lambda cell: cell.setting.options["censoring"] == "ignore", "policy")
    ):
        yield f"`censoring` does nothing in {names}, because no scenario has `observe: sales`."
    if config.trials == 1:
        yield "One trial gives no standard error. It is stored as 0."


def _is_too_optimistic(cell: Cell) -> bool:
    scenario, options = cell.setting
    is_exposed = cell.rules.policy.belief is OPTIMISTIC and scenario.demand == "linear"
    return is_exposed and options.get("follower_kappa", scenario.kappa) > 1.5 * scenario.theta1


def _starts_blind(cell: Cell) -> bool:
    policy, options = cell.rules.policy, cell.setting.options
    is_exposed = not (policy.is_oracle or policy.belief.is_own or policy.follower.is_own)
    history = options.get("follower_history", options["history"])
    return is_exposed and options["opening"] == "none" and history < 2
