"""The policy `track`, which follows a market that moves without being told how it moves.

1. `KALMAN_MIXTURE` estimates the demand line with three Kalman filters, each of which assumes
   another kind of change. It weights them by how well they have predicted demand.
2. `falling_line` turns the estimate into a line that falls, however noisy the data have been.
3. `probing_answer` is a retailer who tries high prices whenever the slope is poorly known, as it
   is after the opening and after a jump.

The supplier is LNPG's, and the opening is the quick one. The constants have no units. They were
tuned together on the paper's markets and on random ones. The random markets on which
`experiments/drift/` reports were not among those.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.beliefs import ellipse_of_95_percent
from npg_jax.agents.estimators import Estimate, Fit, Row
from npg_jax.agents.lnpg import FollowerParams, answer_at_price, optimistic_curve
from npg_jax.agents.parts import (
    Belief,
    BelievedDemand,
    Ellipse,
    Estimator,
    EstimatorParams,
    Evidence,
    Follower,
    NoState,
    Offer,
    Params,
    Traits,
    stateless,
)
from npg_jax.agents.regression import Factor, FeatureRegression
from npg_jax.errors import InputError
from npg_jax.market.market import Answer
from npg_jax.market.options import option
from npg_jax.numerics.arrays import TINY, Real, computed_once
from npg_jax.numerics.sums import Sum

_LEAST_NOISE = 1e-3  # A share of the market's size. With σ = 0, any residual would be infinite.
_EXPONENTIAL_SIZE = 3.0  # The market's size where the logarithm of demand is regressed.
_LOWEST_CHOKE = 0.01  # A share of the way from the cost to `price_max`, as in any scenario.


def _size_and_sigma(params: Params, theta0: Real, theta1: Real) -> tuple[Real, Array]:
    """Return the market's size, which is the unit of all changes in demand, and a positive σ.

    The size of a line is its demand at a price equal to the cost. That is about three times the
    demand in equilibrium, so the size is 3 where the logarithm of demand is regressed.
    """
    size = _EXPONENTIAL_SIZE if params.is_exponential else theta0 - theta1 * params.cost
    size = jnp.maximum(size, params.sigma + TINY)
    return size, jnp.maximum(params.sigma, _LEAST_NOISE * size)


# Step 1: the estimate.


class Model(NamedTuple):
    """What one filter assumes about the market."""

    jumps: bool
    """Whether the line can jump."""
    step: float
    """The standard deviation of the level's step in each round, as a share of the market's size."""
    prior: float
    """The probability of the model before any data."""


MODELS = (Model(False, 0.0, 0.495), Model(True, 0.0, 0.495), Model(True, 0.004, 0.01))
"""A market that stands still, one that jumps, and one that also drifts."""

_SWITCH = 1e-5  # The chance that the model is drawn anew in a round, so that none is ruled out.
_SLACK, _ALARM = 0.2, 19.0  # What the CUSUM takes off each standardised residual, and its limit.
_LEVEL_JUMP, _SLOPE_JUMP = 0.1, 0.4  # A jump's standard deviations, as shares of the size and θ1.
_LARGEST_SQUARE = 40.0  # Of a standardised residual, so that no likelihood underflows.


class Filter(NamedTuple):
    """One Kalman filter: a regression whose matrix V shrinks when the market may have moved."""

    regression: Factor
    probability: Array
    """The probability of the filter's model, given the rounds so far."""
    rise: Array
    """The CUSUM statistic (Page, 1954) for demand that is higher than predicted."""
    fall: Array
    """The CUSUM statistic for demand that is lower than predicted."""


Filters = tuple[Filter, ...]


def _regression(params: EstimatorParams) -> FeatureRegression:
    return FeatureRegression(params.penalty, params.feature_count)


def _init(params: EstimatorParams) -> Filters:
    zero = jnp.zeros(())
    return tuple(Filter(_regression(params).init(), zero + x.prior, zero, zero) for x in MODELS)


def _update(params: EstimatorParams, filters: Filters, row: Row) -> Filters:
    """Give every filter the row, and apply Bayes' rule to their probabilities."""
    filters = tuple(_filtered(params, *pair, row) for pair in zip(MODELS, filters, strict=True))
    total = computed_once(sum(one.probability for one in filters))
    return tuple(one._replace(probability=one.probability / total) for one in filters)


def _filtered(params: EstimatorParams, model: Model, old: Filter, row: Row) -> Filter:
    """Return the filter after a row, with its probability multiplied by the row's likelihood."""
    line = _regression(params).fit(old.regression, row.features).estimate
    size, sigma = _size_and_sigma(params, line.theta0, line.theta1)
    counts = row.enters & ~jnp.asarray(row.is_opening)  # The opening is taken to stand still.

    # The share of the prediction's variance that is noise, and the residual in standard deviations.
    share = 1 / (1 + row.weight * line.leverage(row.price))
    predicted = line.theta0 - line.theta1 * row.price
    residual = jnp.where(counts, row.reading - predicted, 0.0)
    z = computed_once(residual / sigma * jnp.sqrt(share))
    likelihood = jnp.sqrt(share) * jnp.exp(-jnp.minimum(row.weight * z * z, _LARGEST_SQUARE) / 2)
    before = old.probability + _SWITCH * (model.prior - old.probability)
    probability = computed_once(jnp.where(counts, before * likelihood, old.probability))

    regression, rise, fall = old.regression, old.rise, old.fall
    if model.jumps:
        # With its weight, the residual of a censored round's stand-in also has the mean 0.
        slack = jnp.where(counts, _SLACK, 0.0)
        rise = jnp.maximum(rise + row.weight * z - slack, 0.0)
        fall = jnp.maximum(fall - row.weight * z - slack, 0.0)
        has_jumped = jnp.maximum(rise, fall) > _ALARM
        rise, fall = jnp.where(has_jumped, 0.0, rise), jnp.where(has_jumped, 0.0, fall)
        level = jnp.where(has_jumped, _LEVEL_JUMP, jnp.where(counts, model.step, 0.0)) * size
        # Demand far nearer to 0 than was predicted may be off the line, and would flatten it.
        shows_slope = params.is_exponential | (row.reading + 4 * sigma > abs(predicted) / 2)
        slope = jnp.where(has_jumped & shows_slope, _SLOPE_JUMP, 0.0) * line.theta1
        # The first of these weights is the level's at the mean price, and the last is the slope's.
        first, *effects, last = regression.weights
        weights = _widened(first, level / sigma), *effects, _widened(last, slope / sigma)
        regression = regression._replace(weights=weights)
    return Filter(_regression(params).update(regression, row), probability, rise, fall)


def _widened(weight: Sum, deviation: Real) -> Sum:
    """Return the weight whose inverse, which is a variance over σ², is greater by deviation²."""
    kept = computed_once(1 / (1 + weight.value * deviation * deviation))
    return Sum(kept * weight.total, kept * weight.recent)


def _fit(params: EstimatorParams, filters: Filters, features: Sequence[Array]) -> Fit:
    """Average the filters' lines and their variances by the filters' probabilities."""
    fits = [_regression(params).fit(one.regression, features) for one in filters]
    lines = [fit.estimate for fit in fits]

    def mean(values: Sequence[Array]) -> Array:
        terms = (one.probability * x for one, x in zip(filters, values, strict=True))
        return computed_once(jnp.asarray(sum(terms)))

    estimate = Estimate(
        theta0=mean([line.theta0 for line in lines]),
        theta1=mean([line.theta1 for line in lines]),
        weight=1 / mean([1 / line.weight for line in lines]),
        mean_price=mean([line.mean_price for line in lines]),
        spread=1 / mean([1 / line.spread for line in lines]),
        top_price=lines[0].top_price,
    )
    return Fit(
        estimate,
        rows=fits[0].rows,
        log_volume=mean([jnp.asarray(fit.log_volume) for fit in fits]),
        coefficients=lambda: [mean(x) for x in zip(*(fit.theta for fit in fits), strict=True)],
    )


def _forget(params: EstimatorParams, filters: Filters, kept: Real) -> Filters:
    forget = _regression(params).forget
    return tuple(one._replace(regression=forget(one.regression, kept)) for one in filters)


def _fold(params: EstimatorParams, filters: Filters) -> Filters:
    fold = _regression(params).fold
    return tuple(one._replace(regression=fold(one.regression)) for one in filters)


# Step 2: the belief.


def falling_line(
    params: Params, state: NoState, evidence: Evidence
) -> tuple[NoState, BelievedDemand]:
    """Believe in the estimate, turned about its mean price until it falls.

    The slope is (θ̂1 + √(θ̂1² + se²))/2, where se is the standard error of θ̂1. That is always
    positive, and is θ̂1 once the slope is known. The choke price is at least the lowest that a
    scenario can have. So no estimate stops the trade that would correct it.
    """
    estimate = evidence.estimate
    _, sigma = _size_and_sigma(params, estimate.theta0, estimate.theta1)
    theta1 = (estimate.theta1 + jnp.hypot(estimate.theta1, sigma / jnp.sqrt(estimate.spread))) / 2
    theta0 = estimate.theta0 + (theta1 - estimate.theta1) * estimate.mean_price
    if not params.is_exponential:
        theta0 = jnp.maximum(theta0, theta1 * params.between(params.price_max, _LOWEST_CHOKE))
    theta0, theta1 = computed_once((theta0, theta1))
    region = ellipse_of_95_percent(estimate._replace(theta0=theta0, theta1=theta1), params.sigma)
    curve = optimistic_curve(params, theta0, theta1, 0.0, estimate.top_price)
    return state, BelievedDemand(curve, region)


# Step 3: the retailer's answer.

_PATIENCE = 6000.0  # The rounds without a change after which the tolerated variance has halved.
_SHORTEST_PROBE, _LONGEST_PROBE = 0.4, 0.85  # Shares of the way to the choke price.
_PROBE_CAUTION = 2.0  # How much a probe is shortened for each unit of the slope's relative error.


@dataclass(frozen=True, kw_only=True)
class ProbeParams(FollowerParams):
    """The option of a retailer who tries high prices to learn the slope."""

    slope_tolerance: Array = option(
        0.275,
        low=0,
        high=1e3,
        meaning="The retailer tries high prices while the slope's relative standard error is above "
        "this times √(σ/D), where D is the demand at a price equal to the cost.",
    )


def probing_answer(params: ProbeParams, state: NoState, offer: Offer) -> tuple[NoState, Answer]:
    """Charge a high price in every other round while the slope's error is above the tolerance.

    The supplier needs the choke price, and prices near it show it at the least cost to the
    retailer. The tolerance is wider in a noisy market, where knowledge costs more. It shrinks as
    the estimate's weight grows, so learning goes on for as long as the market stands still.
    """
    curve, region, random = offer.belief, offer.confidence_set, offer.random
    if not isinstance(region, Ellipse):
        raise InputError(
            "The retailer of `track` needs the slope's standard error, which a belief of your own "
            "does not give him. Give it a follower of your own too, or use `base: cvp`."
        )
    size, sigma = _size_and_sigma(params, curve.theta0, curve.theta1)
    noise = sigma / size
    error = sigma / (jnp.sqrt(region.spread) * curve.theta1 + TINY)
    tolerance = params.slope_tolerance * jnp.sqrt(noise / (1 + region.weight / _PATIENCE))
    # Odd and even trials probe in different rounds, so that a round's mean over trials is smooth.
    probes = (error > tolerance) & ((random.round.astype(jnp.uint32) + random.trial) % 2 == 0)

    # A probe goes part of the way to the choke price, beyond which demand would leave the line.
    reach = jnp.maximum(_LONGEST_PROBE - _PROBE_CAUTION * error, _SHORTEST_PROBE)
    best = offer.best_response.retail_price
    room = jnp.maximum(params.demand.price_limit(curve, offer.wholesale_price) - best, 0.0)
    price = computed_once(best + room * jnp.where(probes, reach, -_discount(params, noise)))
    return state, answer_at_price(params, curve, offer, price)


def _discount(params: ProbeParams, noise: Array) -> Real:
    """Return roughly the share of his markup that a riskless retailer gains by giving up.

    Under linear demand the best price is below the riskless one until σ/θ0 is about 0.3. Charging
    it between probes pays for some of them.
    """
    if params.is_exponential or params.follower != "riskless":
        return 0.0
    return 1.2 * noise * jnp.maximum(1 - 3.5 * noise, 0.0)


KALMAN_MIXTURE = Estimator(_init, _update, _fit, EstimatorParams, _forget, _fold)
FALLING_LINE = Belief(
    stateless, falling_line, Params, traits=Traits(is_unit_free=True, gives_ellipse=True)
)
PROBING = Follower(
    stateless,
    probing_answer,
    ProbeParams,
    traits=Traits(needs_ellipse=True, plays_best_response=True),
)
