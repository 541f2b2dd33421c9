"""UCB1 (Auer, Cesa-Bianchi and Fischer, 2002) over evenly spaced wholesale prices."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.leaders.arms import first_best, read, write
from npg_jax.agents.params import Params
from npg_jax.agents.parts import SelfPausingLeader, View
from npg_jax.numerics.arrays import Real
from npg_jax.options import option


@dataclass(frozen=True, kw_only=True)
class UcbParams(Params):
    arms: int = option(50, low=2, high=2000, whole=True, static=True)
    exploration: Array = option(1.0, low=0, high=1e15)


class Bandit(NamedTuple):
    arm: Array
    """The arm played last."""
    pulls: Array
    mean: Array
    remainder: Array
    """What each mean is too coarse to hold. Without it a float32 mean stops moving."""
    width: Array
    """1/√pulls, kept so that a round takes one root and not one per arm."""


def init(params: UcbParams) -> Bandit:
    zeros = jnp.zeros(params.arms)
    return Bandit(jnp.int32(0), zeros.astype(jnp.int32), zeros, zeros, zeros)


def learn(bandit: Bandit, reward: Real, is_first: Array) -> Bandit:
    """Credit the last arm. A first pull overwrites whatever the opening left there."""
    arm = bandit.arm
    pulls = jnp.where(is_first, 1, read(bandit.pulls, arm) + 1)
    mean, remainder = read(bandit.mean, arm), read(bandit.remainder, arm)
    move = (reward - mean) / pulls.astype(float) + remainder
    moved = mean + move
    return Bandit(
        arm,
        write(bandit.pulls, arm, pulls),
        write(bandit.mean, arm, jnp.where(is_first, reward, moved)),
        write(bandit.remainder, arm, jnp.where(is_first, 0.0, move - (moved - mean))),
        write(bandit.width, arm, 1 / jnp.sqrt(pulls.astype(float))),
    )


def step(params: UcbParams, bandit: Bandit, view: View, confined: bool) -> tuple[Bandit, Array]:
    """Each arm once in ascending order, then the largest mean + c·√(2·ln m / n)."""
    played = jnp.maximum(view.turn - 1, 0)
    bandit = learn(bandit, view.last.leader_reward, is_first=played <= params.arms)
    bonus = params.exploration * jnp.sqrt(2 * jnp.log(jnp.maximum(played, 1).astype(float)))
    arm = jnp.where(played < params.arms, played, first_best(bandit.mean + bonus * bandit.width))
    top = view.viable_price if confined else params.price_max
    return bandit._replace(arm=arm), arm.astype(float) * (top / (params.arms - 1))


UCB = SelfPausingLeader(init, partial(step, confined=False), UcbParams)
VIABLE_UCB = SelfPausingLeader(init, partial(step, confined=True), UcbParams)
