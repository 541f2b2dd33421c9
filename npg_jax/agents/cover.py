"""UCB over a cover of the viable prices, after Zhao, Zhu, Jiao and Jordan (2023).

The supplier sees only her own profit. A *cover* is a set of prices of which one loses at most the
share ε of her best profit, whatever the market is. She plays UCB1 over it, so her regret is εT for
the cover and about √(N·T) for its N arms.

Without noise her profit is a parabola in her margin m, and loses the share (1 − m/m*)². So margins
that are in the ratio (1 + √ε)/(1 − √ε) form a cover, and noise hardly changes that. At a fixed
retail price the peak is near the top of her range, so there the retailer's margins have that ratio.

The source's expert shows her a good action. Here an expert gives bounds on the choke price.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from npg_jax.agents import ucb
from npg_jax.agents.parts import Leader, Params, Traits, View
from npg_jax.market.options import option
from npg_jax.numerics.arrays import TINY, Real
from npg_jax.numerics.compiler import first_argmax, largest

_NARROWEST = 1 / 16  # The lowest margin that is covered, as a share of the widest.
_NOISE = 0.25  # UCB1's bonus is scaled by this share of the highest mean, in place of a range of 1.
# Her best margin is at most half of H − c, or one markup under exponential demand. It is at least
# this share of either, unless the noise is about as large as demand.
_LEAST_SHARE = 1 / 8


@dataclass(frozen=True, kw_only=True)
class CoverParams(Params):
    """The options of UCB over a cover."""

    epsilon: float = option(
        0.01,
        low=1e-5,
        high=0.25,
        is_share=True,
        static=True,
        meaning="The share of the supplier's best profit that the best arm may lose.",
    )
    choke_low: Array = option(
        0.0, low=0, high=1e12, meaning="An expert's lower bound on the choke price, or 0 for none."
    )
    choke_high: Array = option(
        0.0, low=0, high=1e12, meaning="An expert's upper bound on the choke price, or 0 for none."
    )

    @property
    def log_ratio(self) -> float:
        """The logarithm of the ratio of two neighbouring margins."""
        return 2 * math.atanh(math.sqrt(self.epsilon))

    @property
    def most_arms(self) -> int:
        """The number of arms in the cover, unless an expert narrows it."""
        narrowest = _NARROWEST if self.fixed_price is None else self.epsilon
        return math.ceil(-math.log(narrowest) / self.log_ratio)


def init(params: CoverParams) -> ucb.UcbState:
    """Start with no pull of any arm."""
    return ucb.untried(params.most_arms)


def step(params: CoverParams, state: ucb.UcbState, view: View) -> tuple[ucb.UcbState, Real]:
    """Play each arm once from the widest margin down, and then the highest upper bound."""
    widest, count = _cover(params, view.viable_price - params.wholesale_min)
    state, arms, pulls = ucb.after_last_pull(state, view, count)
    bonus = _NOISE * largest(jnp.abs(arms.mean)) * ucb.confidence_radius(pulls)
    is_covered = jnp.arange(params.most_arms, dtype=jnp.int32) < count
    best = first_argmax(jnp.where(is_covered, arms.mean + bonus * arms.width, -jnp.inf))
    arm = jnp.where(pulls < count, pulls, best)
    # The first arm is as far below the widest margin as still covers that margin.
    first = widest * (1 - math.sqrt(params.epsilon))
    margin = first * jnp.exp(-params.log_ratio * arm.astype(float))
    is_hers = params.fixed_price is None
    price = params.wholesale_min + margin if is_hers else view.viable_price - margin
    return state._replace(played=arm), price


def _cover(params: CoverParams, viable: Array) -> tuple[Array, Array | int]:
    """Return the widest margin to cover, and how many arms reach from there to the narrowest."""
    if params.fixed_price is not None:
        return viable, params.most_arms
    kept, span = 1 - params.revenue_share, params.family.price_span
    # Revenue sharing multiplies her best margin by between φ and φ², for φ = `kept`.
    low = _LEAST_SHARE * kept**2 * span(params.choke_low, params.cost)
    high = (1.0 if params.is_exponential else 0.5) * kept * span(params.choke_high, params.cost)
    widest = jnp.where(high > 0, jnp.minimum(high, viable), viable)
    ratio = jnp.maximum(widest, TINY) / jnp.maximum(low, _NARROWEST * widest + TINY)
    count = jnp.ceil(jnp.log(ratio) / params.log_ratio).astype(jnp.int32)
    return widest, jnp.clip(count, 1, params.most_arms)


def _crossed_bounds(options: Mapping[str, float]) -> tuple[str, str] | None:
    """Name the fault if the expert's lower bound is above his upper one."""
    if 0 < options["choke_high"] < options["choke_low"]:
        return "choke_low", f"is above choke_high, which is {options['choke_high']:g}. Lower it."
    return None


UCB_COVER = Leader(
    init, step, CoverParams, traits=Traits(pauses_itself=True, find_fault=_crossed_bounds)
)
