"""The equilibria of a market that a user describes."""

from typing import Any

from npg_jax.errors import InputError, suggest
from npg_jax.market.equilibrium import solve
from npg_jax.market.limits import RANGES
from npg_jax.market.models import MODELS


def equilibrium(
    theta0: float, theta1: float, sigma: float, demand: str = "linear"
) -> dict[str, Any]:
    """Both Stackelberg equilibria under perfect information, as `npg equilibrium --json` gives."""
    if demand not in MODELS:
        raise InputError(f"demand: {demand!r} is unknown. {suggest(demand, MODELS)}")
    for (name, (low, high)), value in zip(RANGES.items(), (theta0, theta1, sigma), strict=True):
        if not low <= value <= high:
            raise InputError(f"{name}: must be from {low:g} to {high:g}, not {value:g}.")
    if fault := MODELS[demand].fault(theta0, sigma):
        raise InputError(": ".join(fault))
    return solve(MODELS[demand], theta0, theta1, sigma)
