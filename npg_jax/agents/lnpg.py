"""LNPG, the paper's Algorithm 1, in the order in which a round uses it.

1. Ridge regression estimates θ from the rounds so far (B.1). With a row x = (1, −p) and a demand d
   for each round, θ̂ = (λI + Σ x xᵀ)⁻¹ Σ x d. `RidgeRegression` in `regression.py` keeps the sums.
2. `optimistic_belief` takes the highest choke price near the estimate, (3.5b) and (B.29).
3. `best_response` is the price (3.4) and the order (2.16) of a retailer who has that belief.
4. `stackelberg_price` is the wholesale price that earns the supplier most, given his answer (3.8).
5. `enters_estimate` decides whether the round is added to the regression.

The first rounds are played by `opening.py`, and `players.py` calls these steps in turn. The other
policies replace some of the steps and keep the rest. Under exponential demand (Appendix C.6) the
regression is on the logarithm of demand, and the markup 1/θ1 takes the place of the choke price.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.parts import (
    Ball,
    Belief,
    BelievedDemand,
    Evidence,
    Follower,
    Leader,
    NoState,
    Offer,
    Params,
    Traits,
    View,
    stateless,
)
from npg_jax.market import newsvendor
from npg_jax.market.demand import RULES, Curve, Rule
from npg_jax.market.market import Answer, Trade
from npg_jax.market.options import option
from npg_jax.numerics.arrays import TINY, Real, computed_once

# Step 2: optimism.


def optimistic_belief(
    params: Params, state: NoState, evidence: Evidence
) -> tuple[NoState, BelievedDemand]:
    """Believe in the highest choke price within the radius κ·√(ln t / t) of θ̂, as in (3.5b).

    Args:
        params: What the players know, including κ.
        state: Empty, since this belief remembers nothing of its own.
        evidence: The estimate θ̂ and the round t. Since ln t / t falls only from t = 3,
            an earlier round counts as round 3.

    Returns:
        The state, and the optimistic curve θ̄ together with the ball.
    """
    estimate, t = evidence.estimate, jnp.maximum(evidence.round, 3).astype(float)
    radius = params.kappa * jnp.sqrt(jnp.log(t) / t)
    curve = optimistic_curve(params, estimate.theta0, estimate.theta1, radius, estimate.top_price)
    ball = Ball(estimate.theta0, estimate.theta1, radius, params.feature_norm)
    return state, BelievedDemand(curve, ball)


def optimistic_curve(
    params: Params, theta0: Real, theta1: Real, radius: Real, top_price: Real
) -> Curve:
    """Return the curve of highest choke price in a ball, kept near the prices already tried.

    Args:
        params: What the players know.
        theta0: The centre of the ball, in θ0.
        theta1: The centre of the ball, in θ1.
        radius: The ball's radius. With 0 the result is the centre's own curve, capped.
        top_price: The highest retail price in the estimate.

    Returns:
        The curve θ̄. Its choke price H̄ is at most `price_max`, and at most twice `top_price`,
        since it has no bound while the ball reaches θ1 = 0. At a fixed retail price only the
        demand at that price matters. The curve is then flat, at the estimate plus the radius.
    """
    norm = params.feature_norm
    if (fixed := params.terms.fixed_price) is not None:
        level = theta0 - theta1 * fixed + radius * (1.0 if norm is None else norm)
        return Curve(level, jnp.zeros(()), params.sigma, jnp.zeros(()) + fixed, params.terms)
    scale = params.price_unit if norm is None else params.price_unit * norm
    highest = params.family.highest_choke_price(params.price_max, params.cost)
    cap = jnp.minimum(highest, 2 * top_price)
    choke_price = jnp.minimum(highest_choke_price(params, theta0, theta1, radius, scale), cap)
    return nearest_curve(params, theta0, theta1, choke_price, scale)


def highest_choke_price(
    params: Params, theta0: Real, theta1: Real, radius: Real, scale: Real = 1.0
) -> Array:
    """Return the highest choke price H̄ in the ball around (θ0/scale, θ1). It may be infinite.

    Lines of one choke price form a ray from the origin, and H̄ is the steeper of the two rays that
    touch the ball: the larger root of (B.29). Under exponential demand it is the markup of the
    smallest θ1. Appendix C.6 names θ0 there, which moves no price.
    """
    if params.is_exponential:
        return 1 / jnp.maximum(theta1 - radius, TINY)
    theta0 = theta0 / scale
    denominator = (theta1 - radius) * (theta1 + radius)
    root = jnp.sqrt(jnp.maximum(theta0 * theta0 + denominator, TINY))
    is_bounded = jnp.logical_and(theta0 > 0, theta1 > radius)
    denominator = jnp.where(is_bounded, jnp.maximum(denominator, TINY), 1.0)
    choke_price = (theta0 * theta1 + radius * root) / denominator
    return jnp.where(is_bounded, scale * choke_price, jnp.inf)


def nearest_curve(
    params: Params, theta0: Real, theta1: Real, choke_price: Real, scale: Real = 1.0
) -> Curve:
    """Return the curve with this choke price whose parameters are nearest to (θ0/scale, θ1)."""
    if params.is_exponential:
        slope = 1 / jnp.maximum(choke_price, TINY)
        return Curve(theta0, slope, params.sigma, choke_price, params.terms)
    theta0, choke = theta0 / scale, choke_price / scale
    slope = jnp.maximum((choke * theta0 + theta1) / (choke * choke + 1), 0.0)
    # Without the hint, XLA rounds θ̄0 one way in a sweep and another way in a trace that prints it.
    return Curve(computed_once(choke_price * slope), slope, params.sigma, choke_price, params.terms)


# Step 3: the retailer's answer.


@dataclass(frozen=True, kw_only=True)
class FollowerParams(Params):
    """The option of a retailer who earns what he can in each round under his belief."""

    follower: Rule = option(
        "riskless",
        choices=RULES,
        static=True,
        meaning="How the retailer sets his price: as if demand were certain, or optimally.",
    )


def best_response(params: Params, rule: Rule, curve: Curve, wholesale_price: Real) -> Answer:
    """Return the retail price and the order of a retailer who believes in a curve.

    Args:
        params: What the players know.
        rule: "riskless" for the price (H̄ + a)/2 of (3.4), or "exact" for the best price (2.17).
        curve: The demand curve that the retailer believes in.
        wholesale_price: What he pays for a unit, a.

    Returns:
        His price, and the newsvendor order (2.16) for it. He orders nothing if a is above H̄. Where
        stock carries over, this order is his base stock, and he buys only what his stock lacks.
    """
    price = newsvendor.retail_price(params.demand, rule, curve, wholesale_price)
    return _newsvendor(params, curve, wholesale_price, price)


def answer_at_price(params: Params, curve: Curve, offer: Offer, price: Real) -> Answer:
    """Answer an offer with a given retail price, and the best order for it under a curve."""
    answer = _newsvendor(params, curve, offer.wholesale_price, price)
    return answer.net_of_stock(offer.stock) if params.terms.has_stock else answer


def _newsvendor(params: Params, curve: Curve, wholesale_price: Real, price: Real) -> Answer:
    """Charge `price` as far as the rules allow, and place the newsvendor order (2.16)."""
    price = params.terms.retail_price(jnp.minimum(price, params.price_max))
    risk = params.risk_level
    return Answer(price, newsvendor.order(params.demand, curve, wholesale_price, price, risk))


def _follow(params: FollowerParams, state: NoState, offer: Offer) -> tuple[NoState, Answer]:
    """Play `best_response`, which `players.py` works out for every offer."""
    return state, offer.best_response


# Step 4: the supplier's price.


@dataclass(frozen=True, kw_only=True)
class LeaderParams(Params):
    """The option of a supplier who anticipates the retailer."""

    leader_assumes: Rule = option(
        "riskless",
        choices=RULES,
        static=True,
        inherits="follower",
        meaning="The rule that the supplier expects the retailer to follow.",
    )


def stackelberg_price(params: LeaderParams, state: NoState, view: View) -> tuple[NoState, Real]:
    """Post the grid price that earns the supplier most, given the retailer's answer, as in (3.8).

    Her profit has one peak. So the best point of a grid, however fine, is one of the two that lie
    beside the peak, and only those are compared. The peak itself comes from
    `quick_wholesale_price` in `market/equilibrium.py`.

    Args:
        params: What the players know, including the grid and the retailer's rule.
        state: Empty, since this supplier remembers nothing of her own.
        view: What she is shown. She uses only her belief θ̄.

    Returns:
        The state, and the wholesale price.
    """
    curve, rule, lowest = view.belief, params.leader_assumes, params.wholesale_min

    def profit(price: Real) -> Real:
        answer = best_response(params, rule, curve, price)
        return newsvendor.expected_leader_profit(params.demand, curve, price, *answer)

    peak = best_allowed_price(params, curve)
    if not params.has_grid:
        return state, jnp.clip(peak, lowest, params.wholesale_max)
    index = computed_once(jnp.floor((peak - lowest) / params.grid_step))  # Both profits use it.
    below, above = lowest + index * params.grid_step, lowest + (index + 1) * params.grid_step
    return state, jnp.where(profit(above) > profit(below), above, below)


def best_allowed_price(params: LeaderParams, curve: Curve) -> Real:
    """Return the peak of the supplier's profit, which only a penalty can put past `price_max`."""
    peak = params.demand.wholesale_price(curve, params.leader_assumes)
    is_unbounded = params.is_exponential and params.terms.has_shortage
    return jnp.minimum(peak, params.wholesale_max) if is_unbounded else peak


# Step 5: learning from the round.


def enters_estimate(params: Params, belief: BelievedDemand, trade: Trade) -> Array:
    """Return whether a round is added to the regression, which the paper leaves open.

    Above the choke price demand has left the line, and one such point would bias the fit for good.
    So a round enters only if a < H̄, and θ̂ predicts positive demand at its retail price. The rule
    does not look at the demand that was drawn, so it adds no selection bias. Exponential demand has
    no choke price, and a fixed retail price is below it, so there all rounds enter.
    """
    if params.is_exponential or params.terms.fixed_price is not None:
        return jnp.asarray(True)
    curve, estimated = belief
    predicted = estimated.theta0 - estimated.theta1 * trade.retail_price
    is_below = params.terms.effective_price(trade.wholesale_price) < curve.choke_price
    return jnp.logical_and(is_below, predicted > 0)


OPTIMISTIC = Belief(stateless, optimistic_belief, Params, traits=Traits(uses_kappa=True))
MYOPIC = Follower(stateless, _follow, FollowerParams, traits=Traits(plays_best_response=True))
STACKELBERG = Leader(
    stateless, stackelberg_price, LeaderParams, traits=Traits(uses_model=True, uses_price_grid=True)
)
