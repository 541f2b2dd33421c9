"""UCB1 (Auer, Cesa-Bianchi and Fischer, 2002) over evenly spaced wholesale prices."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from npg_jax.agents.params import Params
from npg_jax.agents.parts import SelfPausingLeader, View
from npg_jax.market.options import option
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.compiler import few_launches, first_best, read, write


@dataclass(frozen=True, kw_only=True)
class UcbParams(Params):
    arms: int = option(50, low=2, high=2000, whole=True, static=True)
    exploration: Array = option(1.0, low=0, high=1e15)


class Arm(NamedTuple):
    pulls: Array
    mean: Array
    remainder: Array
    """What the mean is too coarse to hold. Without it a float32 mean stops moving."""
    width: Array
    """1/√pulls, kept so that a round takes one root and not one per arm."""

    def stored(self) -> "Arm | Array":
        """For a GPU, as one array of words: an arm is then written in one launch and not four."""
        if not few_launches.value:
            return self
        return jnp.stack([self.pulls, *(field.view(self.pulls.dtype) for field in self[1:])])

    @classmethod
    def loaded(cls, stored: "Arm | Array") -> "Arm":
        if isinstance(stored, Arm):
            return stored
        return cls(stored[0], *(words.view(jnp.result_type(float)) for words in stored[1:]))


class Bandit(NamedTuple):
    played: Array
    """The arm played last."""
    arms: Arm | Array


def init(params: UcbParams) -> Bandit:
    zeros = jnp.zeros(params.arms)
    return Bandit(jnp.int32(0), Arm(zeros.astype(int), zeros, zeros, zeros).stored())


def learn(bandit: Bandit, reward: Real, is_first: Array) -> Bandit:
    """Credit the last arm. A first pull overwrites whatever the opening left there."""
    arm = Arm.loaded(jax.tree.map(lambda values: read(values, bandit.played), bandit.arms))
    pulls = jnp.where(is_first, 1, arm.pulls + 1)
    move = (reward - arm.mean) / pulls.astype(float) + arm.remainder
    moved = arm.mean + move
    credited = Arm(
        pulls=pulls,
        mean=jnp.where(is_first, reward, moved),
        remainder=jnp.where(is_first, 0.0, move - (moved - arm.mean)),
        width=1 / jnp.sqrt(pulls.astype(float)),
    ).stored()
    arms = jax.tree.map(lambda old, new: write(old, bandit.played, new), bandit.arms, credited)
    return bandit._replace(arms=arms)


def step(params: UcbParams, bandit: Bandit, view: View, confined: bool) -> tuple[Bandit, Real]:
    """Each arm once in ascending order, then the largest mean + c·√(2·ln m / n)."""
    pulls = jnp.maximum(view.turn - 1, 0)
    reward = jax.lax.stop_gradient(view.last.leader_reward)  # Her choice of an arm has none.
    bandit = learn(bandit, reward, is_first=pulls <= params.arms)
    arms = Arm.loaded(bandit.arms)
    bonus = params.exploration * jnp.sqrt(2 * jnp.log(jnp.maximum(pulls, 1).astype(float)))
    arm = jnp.where(pulls < params.arms, pulls, first_best(arms.mean + bonus * arms.width))
    top = view.viable_price if confined else params.price_max
    return bandit._replace(played=arm), params.cost + arm.astype(float) * (
        (top - params.cost) / (params.arms - 1)
    )


UCB = SelfPausingLeader(init, partial(step, confined=False), UcbParams)
VIABLE_UCB = SelfPausingLeader(init, partial(step, confined=True), UcbParams)
