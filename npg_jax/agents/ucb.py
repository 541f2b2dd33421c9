"""UCB1 (Auer, Cesa-Bianchi and Fischer, 2002) over evenly spaced wholesale prices.

This is the paper's baseline. The supplier treats each price as an arm of a bandit, and sees only
her own profit. The policy `ucb` spreads the arms up to `price_max`, and `ucb_viable` up to the
price at which the opening ended.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from npg_jax.agents.parts import Leader, Params, Posting, Traits, View
from npg_jax.market.options import option
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.compiler import first_argmax, packed, read_entry, unpacked, write_entry


@dataclass(frozen=True, kw_only=True)
class UcbParams(Params):
    """The options of UCB's leader."""

    arms: int = option(
        50, low=2, high=2000, whole=True, static=True, meaning="The number of prices to try."
    )
    exploration: Array = option(
        1.0, low=0, high=1e15, meaning="The factor c of the bonus c·√(2·ln m / n)."
    )


class Arms(NamedTuple):
    """What is known of each arm. Every field has one entry an arm."""

    pulls: Array
    mean: Array
    remainder: Array
    """The part of the mean that float32 cannot hold. Without it the mean would stop moving."""
    width: Array
    """The value of 1/√pulls, which is kept so that a round takes one root and not one an arm."""


class UcbState(NamedTuple):
    """The index of the arm that was played last, and the `Arms` as `packed` returns them."""

    played: Array
    arms: tuple[Array, ...] | Array


def init(params: UcbParams) -> UcbState:
    """Start with no pull of any arm."""
    return untried(params.arms * params.menu.size)


def untried(count: int) -> UcbState:
    """Return the state of so many arms, of which none has been pulled."""
    zeros = jnp.zeros(count)
    return UcbState(jnp.int32(0), packed(Arms(zeros.astype(int), zeros, zeros, zeros)))


def step(params: UcbParams, state: UcbState, view: View, viable: bool) -> tuple[UcbState, Posting]:
    """Play each arm once in rising order, and then the largest mean + c·√(2·ln m / n).

    Here m counts all pulls so far, and n those of the arm. If `viable` is true, the arms end at the
    viable price and not at `price_max`. Under a menu, each contract has arms of its own.
    """
    count = params.arms * params.menu.size
    state, arms, pulls = after_last_pull(state, view, count)
    bonus = params.exploration * confidence_radius(pulls)
    best = first_argmax(arms.mean, arms.width, score=lambda mean, width: mean + bonus * width)
    arm = jnp.where(pulls < count, pulls, best)
    contract, place = contract_and_place(params, arm, params.arms)
    top = view.viable_price if viable else params.wholesale_max
    lowest = params.wholesale_min
    price = lowest + place.astype(float) * ((top - lowest) / (params.arms - 1))
    return state._replace(played=arm), params.posted_under(contract, price)


def contract_and_place(params: Params, arm: Array, prices: int) -> tuple[Array, Array]:
    """Return an arm's contract, and its place among the so many prices that each contract has."""
    return (jnp.int32(0), arm) if params.menu.size == 1 else jnp.divmod(arm, prices)


def after_last_pull(
    state: UcbState, view: View, count: Array | int
) -> tuple[UcbState, Arms, Array]:
    """Credit the last of `count` arms to be pulled. Return the state, its arms and the pulls."""
    pulls = jnp.maximum(view.turn - 1, 0)
    reward = jax.lax.stop_gradient(view.last.leader_reward)  # A choice of arm has no gradient.
    state = _credit_last_arm(state, reward, is_first=pulls <= count)
    return state, Arms(*unpacked(state.arms)), pulls


def confidence_radius(pulls: Array) -> Array:
    """Return √(2·ln m) after m pulls in all, which is the bonus of an arm that was pulled once."""
    return jnp.sqrt(2 * jnp.log(jnp.maximum(pulls, 1).astype(float)))


def _credit_last_arm(state: UcbState, reward: Real, is_first: Array) -> UcbState:
    """Add the reward to its arm's mean. A first pull overwrites what the opening left there."""
    arm = Arms(*unpacked(jax.tree.map(lambda field: read_entry(field, state.played), state.arms)))
    pulls = jnp.where(is_first, 1, arm.pulls + 1)
    move = (reward - arm.mean) / pulls.astype(float) + arm.remainder
    moved = arm.mean + move
    credited = Arms(
        pulls=pulls,
        mean=jnp.where(is_first, reward, moved),
        remainder=jnp.where(is_first, 0.0, move - (moved - arm.mean)),
        width=1 / jnp.sqrt(pulls.astype(float)),
    )
    arms = jax.tree.map(
        lambda field, entry: write_entry(field, state.played, entry), state.arms, packed(credited)
    )
    return state._replace(arms=arms)


_TRAITS = Traits(pauses_itself=True)
UCB = Leader(
    init, partial(step, viable=False), UcbParams, traits=replace(_TRAITS, chooses_contract=True)
)
VIABLE_UCB = Leader(init, partial(step, viable=True), UcbParams, traits=_TRAITS)
