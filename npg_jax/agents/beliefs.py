"""The beliefs that LNPG's optimism is compared with: greedy, Thompson's and the oracle's.

Each replaces step 2 of `lnpg.py`. The oracle also has a supplier who is not held to the price grid.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.estimators import Estimate
from npg_jax.agents.lnpg import LeaderParams, best_allowed_price, optimistic_curve
from npg_jax.agents.parts import (
    Ball,
    Belief,
    BelievedDemand,
    Ellipse,
    Evidence,
    Leader,
    NoState,
    Params,
    Traits,
    View,
    stateless,
)
from npg_jax.market.demand import Curve
from npg_jax.market.options import option
from npg_jax.numerics.arrays import Real


def point_belief(params: Params, estimate: Estimate, theta0: Real, theta1: Real) -> BelievedDemand:
    """Believe in θ as it is, with LNPG's caps. The confidence set is the single point θ̂."""
    curve = optimistic_curve(params, theta0, theta1, 0.0, estimate.top_price)
    return BelievedDemand(curve, Ball(estimate.theta0, estimate.theta1, jnp.zeros(())))


def ellipse_of_95_percent(estimate: Estimate, sigma: Real) -> Ellipse:
    """Return the central 95% of the normal distribution N(θ̂, σ²·V⁻¹)."""
    return Ellipse.around(estimate, sigma * math.sqrt(-2 * math.log(0.05)))


def greedy(params: Params, state: NoState, evidence: Evidence) -> tuple[NoState, BelievedDemand]:
    """Believe in the estimate itself. This is certainty equivalence, or follow-the-leader."""
    estimate = evidence.estimate
    return state, point_belief(params, estimate, estimate.theta0, estimate.theta1)


@dataclass(frozen=True, kw_only=True)
class ThompsonParams(Params):
    """The option of Thompson sampling."""

    inflation: Array = option(
        1.0, low=0, high=1e3, meaning="The factor by which the posterior's spread is widened."
    )


def thompson(
    params: ThompsonParams, state: NoState, evidence: Evidence
) -> tuple[NoState, BelievedDemand]:
    """Believe in a draw from the posterior N(θ̂, σ²·V⁻¹), after Thompson (1933).

    The confidence set is the central 95% of that posterior.
    """
    estimate, scale = evidence.estimate, params.inflation * params.sigma
    region = ellipse_of_95_percent(estimate, scale)
    theta = region.moved(
        lift=scale * evidence.random.normal(0) / jnp.sqrt(estimate.weight),
        tilt=scale * evidence.random.normal(1) / jnp.sqrt(estimate.spread),
    )
    return state, BelievedDemand(optimistic_curve(params, *theta, 0.0, estimate.top_price), region)


@dataclass(frozen=True, kw_only=True)
class OracleParams(Params):
    """What the oracle or an informed retailer is told beyond what other players know."""

    true_curve: Callable[[tuple[Array, ...]], Curve]
    """A function from a round's features to its true curve."""


def oracle(
    params: OracleParams, state: NoState, evidence: Evidence
) -> tuple[NoState, BelievedDemand]:
    """Believe in the true curve."""
    return state, true_belief(params, tuple(evidence.features))


def true_belief(params: OracleParams, features: tuple[Array, ...]) -> BelievedDemand:
    """Return the true curve at these features. The confidence set is the single point θ."""
    curve = params.true_curve(features)
    return BelievedDemand(curve, Ball(curve.theta0, curve.theta1, jnp.zeros(())))


def off_grid_price(params: LeaderParams, state: NoState, view: View) -> tuple[NoState, Real]:
    """Post the equilibrium price of the supplier's belief, whether or not it is on the grid."""
    return state, best_allowed_price(params, view.belief)


GREEDY = Belief(stateless, greedy, Params, traits=Traits(is_unit_free=True))
THOMPSON = Belief(
    stateless, thompson, ThompsonParams, traits=Traits(is_unit_free=True, gives_ellipse=True)
)
ORACLE = Belief(stateless, oracle, OracleParams, traits=Traits(is_told_truth=True))
OFF_GRID = Leader(stateless, off_grid_price, LeaderParams, traits=Traits(uses_model=True))
