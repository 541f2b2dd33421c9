"""A seat at the game for a reinforcement-learning agent."""

from collections.abc import Mapping
from typing import Any

from npg_jax.api.games import make_game
from npg_jax.config import values
from npg_jax.config.schema import HORIZON
from npg_jax.engine.environment import Environment
from npg_jax.errors import InputError


def make_env(
    seat: str, policy: str | Mapping[str, Any] = "lnpg", *, horizon: int = 1000, **scenario: Any
) -> Environment:
    """Pure `reset` and `step` functions in gymnax's manner, as attributes or by unpacking.

    Args:
        seat: `leader` or `follower`, which the agent takes.
        policy: Who has the other seat, and what the opening is.
        horizon: The rounds in an episode.
        **scenario: What `make_game` takes.
    """
    rounds = checked_horizon(seat, horizon)
    return Environment(seat, make_game(policy, **scenario), rounds)


def checked_horizon(seat: str, horizon: object) -> int:
    """The horizon as an int, once the seat and the horizon are found to be allowed."""
    if seat not in ("leader", "follower"):
        raise InputError(f"The seat must be leader or follower, not {seat!r}.")
    try:
        return values.check(HORIZON, horizon)
    except ValueError as error:
        raise InputError(f"horizon: {error}") from None
