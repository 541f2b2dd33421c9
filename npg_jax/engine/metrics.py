"""What is measured of a round, by code that may see the truth."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.followers import best_response
from npg_jax.agents.params import Params
from npg_jax.agents.players import Beliefs
from npg_jax.agents.regions import Ball, Ellipse
from npg_jax.market import newsvendor
from npg_jax.market.benchmark import Benchmark
from npg_jax.market.demand import Curve
from npg_jax.market.market import Market, Trade
from npg_jax.numerics.arrays import Real


@dataclass(frozen=True)
class Round:
    """A round that has been played."""

    number: Array
    features: Array
    trade: Trade
    is_opening: Array
    outlooks: Beliefs
    params: Params
    market: Market
    benchmark: Benchmark

    @property
    def belief(self) -> Curve:
        """The curve that the follower acted on."""
        return self.outlooks.follower.curve

    @property
    def confidence_set(self) -> Ball | Ellipse:
        return self.outlooks.follower.confidence_set

    @property
    def equilibrium_profit(self) -> Real:
        return self.benchmark.leader_profit


@dataclass(frozen=True, eq=False)
class Metric:
    """Something to record. `function(round)` returns one number for one round of one trial.

    A `cumulative` metric is the sum of that number over the rounds so far. Any other costs nothing
    in a round that is not recorded.
    """

    function: Callable[[Round], Real]
    cumulative: bool = False


def _leader_regret(round: Round) -> Real:
    """(C.69)."""
    return jnp.maximum(round.benchmark.leader_gap(round.trade.wholesale_price), 0.0)


def _realized_regret(round: Round) -> Real:
    """(C.68)."""
    return round.equilibrium_profit - round.trade.leader_reward


def _follower_regret(round: Round) -> Real:
    """(2.3)."""
    market, (wholesale_price, price, order, *_) = round.market, round.trade
    earned = newsvendor.expected_profit(market.model, market.curve, wholesale_price, price, order)
    return round.benchmark.follower_value(wholesale_price) - earned


def _beats_benchmark(round: Round) -> Real:
    is_above = round.trade.retail_price > round.market.choke_price
    return jnp.logical_and(is_above, jnp.less(_follower_regret(round), 0)).astype(float)


def _coverage(round: Round) -> Real:
    return round.confidence_set.holds(round.market.theta0, round.market.theta1).astype(float)


def _order_low(round: Round) -> Real:
    """The order that the leader expects of a follower who acts on her bare estimate (3.2)."""
    hypothesis, (optimistic, region) = round.params.hypothesis, round.outlooks.leader
    estimated = hypothesis.highest_choke(region.theta0, region.theta1, 0.0)
    choke_price = jnp.minimum(estimated, optimistic.choke_price)
    scale = jnp.sqrt(1 + (round.features**2).sum())
    plain = hypothesis.nearest(region.theta0, region.theta1, optimistic.sigma, choke_price, scale)
    plain = plain._replace(terms=optimistic.terms)
    return best_response(round.params, "riskless", plain, round.trade.wholesale_price).order


def _order_high(round: Round) -> Real:
    """The order that she expects of one who is as optimistic as she (3.4)."""
    optimistic = round.outlooks.leader.curve
    return best_response(round.params, "riskless", optimistic, round.trade.wholesale_price).order


ABOVE_CHOKE = "/above choke"  # No metric can have this name.
COUNTERS = {ABOVE_CHOKE: Metric(_beats_benchmark, cumulative=True)}
"""What is summed beside the follower's regret, for the end of a run alone."""

_OF_TRADE = ("leader_reward", "follower_reward", "wholesale_price", "retail_price", "order")
BUILT_IN = {
    "leader_regret": Metric(_leader_regret, cumulative=True),
    "leader_regret_realized": Metric(_realized_regret, cumulative=True),
    "follower_regret": Metric(_follower_regret, cumulative=True),
    **{name: Metric(attrgetter(f"trade.{name}")) for name in _OF_TRADE},
    "choke_error": Metric(lambda round: round.belief.choke_price - round.market.choke_price),
    "coverage": Metric(_coverage),
    "order_low": Metric(_order_low),
    "order_high": Metric(_order_high),
}
