"""Successive elimination with delayed feedback, after Haghtalab, Lykouris, Nietert and Wei (2022).

The supplier sees only her own profit. She plays evenly spaced viable prices in turn, and drops one
once its upper confidence bound is under the best lower bound. A drop takes effect only after a
delay, so a retailer who misleads her must wait that long for his gain.

The source's rewards lie in [0, 1], and it uses Hoeffding's bounds. Profit has no known range, so
the bounds here are Bernstein's, with each arm's own variance and the best mean as the range. The
source also keeps the rewards of the last `delay` rounds. Here each arm keeps only the turn at which
its drop takes effect, so memory does not grow with the delay.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from npg_jax.agents.parts import Leader, Params, Posting, Traits, View
from npg_jax.agents.ucb import contract_and_place
from npg_jax.market.options import option
from npg_jax.numerics.arrays import computed_once
from npg_jax.numerics.compiler import read_entry, select, write_entry

_NEVER = 2**31 - 1


@dataclass(frozen=True, kw_only=True)
class DelayParams(Params):
    """The option of a supplier who is slow to react on purpose."""

    delay: Array = option(
        0,
        low=0,
        high=1e9,
        whole=True,
        meaning="The rounds that must pass before a reward can change the supplier's price.",
    )


@dataclass(frozen=True, kw_only=True)
class EliminationParams(DelayParams):
    """The options of successive elimination."""

    arms: int = option(
        20, low=2, high=2000, whole=True, static=True, meaning="The number of prices to try."
    )


class Arms(NamedTuple):
    """What is known of each arm. Every field has one entry an arm."""

    mean: Array
    squares: Array
    """The sum of the rewards' squared deviations from their mean."""
    dropped_at: Array
    """The first turn in which the arm is no longer played."""


class Best(NamedTuple):
    """The arm that has the highest lower bound. It is never dropped, so one arm always survives."""

    arm: Array
    mean: Array
    lower_bound: Array


class EliminationState(NamedTuple):
    """All that the supplier remembers."""

    played: Array
    """The index of the arm that was played last."""
    pulls: Array
    """How often that arm has been played. Arms take turns, so this counts the passes over them."""
    best: Best
    arms: Arms


def init(params: EliminationParams) -> EliminationState:
    """Start with every arm in play, and none tried. Each contract of a menu has its own arms."""
    zeros, first = jnp.zeros(params.arms * params.menu.size), jnp.int32(0)
    arms = Arms(zeros, zeros, jnp.full(len(zeros), _NEVER, jnp.int32))
    return EliminationState(first, jnp.int32(1), Best(first, zeros[0], zeros[0]), arms)


def step(
    params: EliminationParams, state: EliminationState, view: View
) -> tuple[EliminationState, Posting]:
    """Judge the arm that was played last, and play the next higher one that survives."""
    state = _judge_last_arm(params, state, view)
    arm = _next_survivor(state.arms.dropped_at, state.played, view.turn)
    has_begun = view.turn > 1
    pulls = jnp.where(has_begun & (arm <= state.played), state.pulls + 1, state.pulls)
    state = state._replace(played=jnp.where(has_begun, arm, 0), pulls=pulls)
    contract, place = contract_and_place(params, state.played, params.arms)
    price = params.wholesale_between(view.viable_price, (place.astype(float) + 0.5) / params.arms)
    return state, params.posted_under(contract, price)


def _next_survivor(dropped_at: Array, played: Array, turn: Array) -> Array:
    """Return the first arm after `played` that is still in play, going round from last to first."""
    count = len(dropped_at)
    arms = jnp.arange(count, dtype=jnp.int32)
    places = jnp.where(dropped_at > turn, jnp.where(arms > played, arms, arms + count), 2 * count)
    nearest = places.min()
    return jnp.where(nearest < count, nearest, nearest - count)


def _judge_last_arm(
    params: EliminationParams, state: EliminationState, view: View
) -> EliminationState:
    """Add the last reward to its arm, which may become the best arm or be marked to be dropped."""
    played, best, pulls = state.played, state.best, state.pulls.astype(float)
    reward = jax.lax.stop_gradient(view.last.leader_reward)  # A choice of arm has no gradient.
    # Each `computed_once` saves the writes at the end from repeating that work.
    before = computed_once(Arms(*(read_entry(field, played) for field in state.arms)))
    mean = before.mean + (reward - before.mean) / pulls
    squares = before.squares + (reward - before.mean) * (reward - mean)

    log_turn = jnp.log(jnp.maximum(view.turn, 1).astype(float))
    reward_range = jnp.maximum(jnp.abs(best.mean), jnp.abs(mean))
    width = (jnp.sqrt(2 * jnp.abs(squares) * log_turn) + reward_range * log_turn / 3) / pulls

    is_scored = view.turn > 1  # The opening's rewards belong to no arm.
    is_open = is_scored & (before.dropped_at == _NEVER)
    is_best = is_open & ((played == best.arm) | (mean - width > best.lower_bound))
    is_beaten = is_open & ~is_best & (mean + width < best.lower_bound)
    dropped_at = jnp.where(is_beaten, view.turn - 1 + params.delay, before.dropped_at)
    after = computed_once(select(is_scored, Arms(mean, squares, dropped_at), before))
    return state._replace(
        best=computed_once(select(is_best, Best(played, mean, mean - width), best)),
        arms=Arms(*(write_entry(x, played, new) for x, new in zip(state.arms, after, strict=True))),
    )


# The arms are too many to restore after each round of the opening, so `step` ignores those rounds.
ELIMINATION = Leader(
    init, step, EliminationParams, traits=Traits(pauses_itself=True, chooses_contract=True)
)
