"""`make_env`, which puts agents into the seats of a single game."""

from collections.abc import Mapping
from typing import Any

from npg_jax.config import values
from npg_jax.config.schema import HORIZON
from npg_jax.config.single_game import make_game
from npg_jax.engine.game import GameStructure
from npg_jax.errors import InputError
from npg_jax.rl.agent import OpenSeat
from npg_jax.rl.environment import Environment, EnvParams, PureEnvironment
from npg_jax.rl.scaled_environment import ScaledEnvironment, TwoSeatEnvironment
from npg_jax.rl.seat import SEATS, all_seats


def make_env(
    seat: str, policy: str | Mapping[str, object] = "lnpg", *, horizon: int = 1000, **scenario: Any
) -> Any:
    """Build an environment in which learning agents play one of the two firms, or both.

    Its `reset` and `step` are pure functions, so they can be used under `jax.jit` and `jax.vmap`.
    An environment of one seat can be given as it is to a trainer that was written for gymnax.
    `npg_jax.gym` and `npg_jax.pettingzoo` wrap these environments for other libraries.

    Args:
        seat: `"leader-v1"` for the supplier, `"follower-v1"` for the retailer, or `"both"`. Their
            actions lie in [−1, 1], and `reset` plays the opening. `"leader"` and `"follower"` give
            version 0, which counts in the market's own units and includes the opening's rounds.
            Only `"both"` can have several `retailers`.
        policy: The policy that plays the other firm and keeps the estimate, as in `make_game`.
        horizon: The number of steps in an episode.
        **scenario: The other arguments of `make_game`.

    Returns:
        A `ScaledEnvironment`, a `TwoSeatEnvironment` or, for version 0, an `Environment`. It also
        unpacks as `reset, step`. `reset(key)` returns an observation and a state.
        `step(key, state, action)` returns the next observation and state, the reward, whether the
        episode is done, and the round's metrics.

    Raises:
        InputError: If the seat, the horizon or an argument of `make_game` is not valid.

    Example:
        >>> import npg_jax
        >>> import jax
        >>> env = npg_jax.make_env("leader-v1", horizon=5, theta0=73, theta1=7, sigma=3.2, kappa=1)
        >>> key = jax.random.key(0)
        >>> observation, state = env.reset(key)
        >>> observation, state, reward, done, metrics = jax.jit(env.step)(key, state, 0.0)
        >>> observation.shape, bool(done)
        ((8,), False)
    """
    if not isinstance(seat, str) or seat not in (*SEATS, "leader-v1", "follower-v1", "both"):
        raise InputError(
            f"The seat must be leader-v1, follower-v1 or both, not {seat!r}. For version 0, the "
            "seat must be leader or follower."
        )
    seats = SEATS if seat == "both" else (seat.removesuffix("-v1"),)
    return build(seats, seat not in SEATS, policy, checked_horizon(horizon), scenario)


def build(
    seats: tuple[str, ...], is_scaled: bool, policy: Any, horizon: int, keys: Mapping[str, Any]
) -> PureEnvironment:
    """Build the environment of these seats, in version 1 if `is_scaled` and else in version 0."""
    game = make_game(with_open_seats(policy, seats) if is_scaled else policy, **keys)
    if game.structure.market.contracts > 1:
        raise InputError("An environment has no menu. Give buyback and revenue_share as numbers.")
    scaled = TwoSeatEnvironment if seats == SEATS else ScaledEnvironment
    seats, params = (
        seats_in(game.structure, seats),
        EnvParams(**vars(game), max_steps_in_episode=horizon),
    )
    return (scaled if is_scaled else Environment)(seats, params, horizon)


def seats_in(structure: GameStructure, roles: tuple[str, ...]) -> tuple[str, ...]:
    """Return the seats of the agents who play these roles, with one for each retailer."""
    if roles == SEATS:
        return all_seats(structure.market.retailers)
    if structure.market.retailers > 1:
        raise InputError(
            "An environment of one seat has one retailer. For several, use npg_jax.pettingzoo.env "
            'or make_env("both").'
        )
    return roles


def checked_horizon(horizon: object, name: str = "horizon") -> int:
    """Check a number of steps that the user gave under this name, and return it as an `int`."""
    try:
        return values.check(HORIZON, horizon)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def with_open_seats(policy: Any, seats: tuple[str, ...]) -> Any:
    """Return the entry of `policies` in which these roles are left to an environment's agents."""
    if not isinstance(policy, str | Mapping):
        return policy
    entry = {"name": policy} if isinstance(policy, str) else policy
    if taken := [seat for seat in seats if seat in entry]:
        rule = " To say which rule the supplier expects of him, give `leader_assumes`."
        raise InputError(
            f"The agent plays the {taken[0]}, so remove that key from the policy."
            + rule * (taken == ["follower"])
        )
    return {**entry, **{seat: OpenSeat() for seat in seats}}
