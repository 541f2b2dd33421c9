"""Ways to turn the estimate into the curve that the players act on."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.estimator import Estimate
from npg_jax.agents.params import Params
from npg_jax.agents.parts import Belief, BelievedDemand, Evidence, NoState, stateless
from npg_jax.agents.regions import Ball, Ellipse
from npg_jax.market.demand import Curve
from npg_jax.market.options import option
from npg_jax.numerics.arrays import Real


def capped(params: Params, estimate: Estimate, theta0: Real, theta1: Real, reach: Real) -> Curve:
    """The curve of the highest choke price within `reach` of θ, kept near the prices tried."""
    hypothesis, norm = params.hypothesis, params.feature_norm
    scale = params.price_unit if norm is None else params.price_unit * norm
    highest = hypothesis.family.highest_choke_price(params.price_max, params.cost)
    cap = jnp.minimum(highest, 2 * estimate.top_price)
    choke_price = jnp.minimum(hypothesis.highest_choke(theta0, theta1, reach, scale), cap)
    curve = hypothesis.nearest(theta0, theta1, params.sigma, choke_price, scale)
    return curve._replace(terms=params.terms)


def certain(params: Params, estimate: Estimate, theta0: Real, theta1: Real) -> BelievedDemand:
    """The outlook of players who take θ at face value, and keep no confidence set."""
    curve = capped(params, estimate, theta0, theta1, 0.0)
    return BelievedDemand(curve, Ball(estimate.theta0, estimate.theta1, jnp.zeros(())))


def ellipse(estimate: Estimate, radius: Real) -> Ellipse:
    theta0, theta1, weight, mean_price, spread, _ = estimate
    return Ellipse(theta0, theta1, radius, weight, mean_price, spread)


def _optimistic(
    params: Params, state: NoState, evidence: Evidence
) -> tuple[NoState, BelievedDemand]:
    """Algorithm 1: the highest choke price in a ball of radius κ·√(ln t / t), (3.5) and (B.29)."""
    estimate, t = evidence.estimate, jnp.maximum(evidence.round, 3).astype(float)
    radius = params.kappa * jnp.sqrt(jnp.log(t) / t)
    ball = Ball(estimate.theta0, estimate.theta1, radius, params.feature_norm)
    return state, BelievedDemand(capped(params, estimate, *ball[:3]), ball)


def _greedy(params: Params, state: NoState, evidence: Evidence) -> tuple[NoState, BelievedDemand]:
    """Follow the leader, or certainty equivalence: act on the estimate itself."""
    estimate = evidence.estimate
    return state, certain(params, estimate, estimate.theta0, estimate.theta1)


@dataclass(frozen=True, kw_only=True)
class ThompsonParams(Params):
    inflation: Array = option(1.0, low=0, high=1e3)


def _thompson(
    params: ThompsonParams, state: NoState, evidence: Evidence
) -> tuple[NoState, BelievedDemand]:
    """Thompson (1933): act on a draw from N(θ̂, σ²·V⁻¹). The set is its central 95%."""
    estimate, scale = evidence.estimate, params.inflation * params.sigma
    region = ellipse(estimate, scale * math.sqrt(-2 * math.log(0.05)))
    theta = region.moved(
        lift=scale * evidence.random.normal(0) / jnp.sqrt(estimate.weight),
        tilt=scale * evidence.random.normal(1) / jnp.sqrt(estimate.spread),
    )
    return state, BelievedDemand(capped(params, estimate, *theta, 0.0), region)


@dataclass(frozen=True, kw_only=True)
class OracleParams(Params):
    market: Callable[[tuple[Array, ...]], Curve]
    """The true curve, given the features."""


def _oracle(
    params: OracleParams, state: NoState, evidence: Evidence
) -> tuple[NoState, BelievedDemand]:
    market = params.market(tuple(evidence.features))
    return state, BelievedDemand(market, Ball(market.theta0, market.theta1, jnp.zeros(())))


OPTIMISTIC = Belief(stateless, _optimistic, Params)
GREEDY = Belief(stateless, _greedy, Params)
THOMPSON = Belief(stateless, _thompson, ThompsonParams)
ORACLE = Belief(stateless, _oracle, OracleParams)
