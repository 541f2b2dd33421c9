"""The metrics: what is measured of a round after it has been played.

Unlike the players, a metric may see the true market. To add one, give it a line in `BUILT_IN` and
its name in `store/names.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter

import jax.numpy as jnp
from jax import Array

from npg_jax.agents import lnpg
from npg_jax.agents.parts import Ball, Ellipse, Params
from npg_jax.agents.players import Beliefs
from npg_jax.market import newsvendor
from npg_jax.market.benchmark import Benchmark
from npg_jax.market.demand import Curve
from npg_jax.market.market import Market, Trade
from npg_jax.numerics.arrays import Real


@dataclass(frozen=True)
class Round:
    """What a `Metric` is shown: one round of one trial, after it has been played."""

    number: Array
    """The number of the round, from 1."""
    features: Array
    """The round's features, as the players see them."""
    trade: Trade
    """The prices, the order, the true demand, and both firms' profits."""
    is_opening: Array
    """Whether the round belonged to the opening."""
    beliefs: Beliefs
    """What each player believed."""
    params: Params
    """What the players know of the game."""
    market: Market
    """The true market: its `theta0`, `theta1`, `sigma`, `choke_price` and `mean_demand(price)`."""
    benchmark: Benchmark
    """What each firm could have earned if both had known demand."""

    @property
    def belief(self) -> Curve:
        """The curve that the retailer acted on."""
        return self.beliefs.follower.curve

    @property
    def confidence_set(self) -> Ball | Ellipse:
        """The retailer's set: its centre `theta0` and `theta1`, `radius` and `holds(θ0, θ1)`."""
        return self.beliefs.follower.confidence_set

    @property
    def equilibrium_profit(self) -> Real:
        """The supplier's profit in the round's equilibrium, G*."""
        return self.benchmark.leader_profit


@dataclass(frozen=True, eq=False)
class Metric:
    """Your own quantity to record, to give in a config's `extra_metrics`.

    Args:
        function: A pure function that takes a `Round` and returns one number.
        cumulative: Whether to record the sum of that number over the rounds so far. If not, the
            function costs nothing in a round that is not recorded.

    Example:
        >>> import npg_jax
        >>> def unsold(round: npg_jax.Round):
        ...     return round.trade.order - round.trade.sales
        >>> metrics = {"waste": npg_jax.Metric(unsold, cumulative=True)}
        >>> game = npg_jax.make_game(extra_metrics=metrics, theta0=73, theta1=7, sigma=3.2, kappa=1)
    """

    function: Callable[[Round], Real]
    cumulative: bool = False


def _leader_regret(round: Round) -> Real:
    """Return what the supplier's price would lose against an informed retailer (C.69)."""
    return jnp.maximum(round.benchmark.leader_gap(round.trade.wholesale_price), 0.0)


def _realized_regret(round: Round) -> Real:
    """Return G* less what the supplier earned from the retailer's real answer (C.68).

    Under a contract her profit depends on the draw of demand, and its expectation is taken.
    """
    market = round.market
    earned = newsvendor.expected_leader_profit(market.model, market.curve, *round.trade[:3])
    return round.equilibrium_profit - earned


def _follower_regret(round: Round) -> Real:
    """Return V(a) less the expected profit of the retailer's price and order (2.3)."""
    market, (wholesale_price, price, order, *_) = round.market, round.trade
    earned = newsvendor.expected_profit(market.model, market.curve, wholesale_price, price, order)
    return round.benchmark.follower_value(wholesale_price) - earned


def _beats_benchmark(round: Round) -> Real:
    """Return 1 if the retailer earned more than V(a) by pricing above the choke price."""
    is_above = round.trade.retail_price > round.market.choke_price
    return jnp.logical_and(is_above, jnp.less(_follower_regret(round), 0)).astype(float)


def _coverage(round: Round) -> Real:
    return round.confidence_set.holds(round.market.theta0, round.market.theta1).astype(float)


def _order_low(round: Round) -> Real:
    """Return the order that the supplier expects of a retailer who acts on her bare θ̂ (3.2)."""
    optimistic, (theta0, theta1, *_) = round.beliefs.leader
    params = replace(round.params, sigma=optimistic.sigma)
    estimated = lnpg.highest_choke_price(params, theta0, theta1, radius=0.0)
    choke_price = jnp.minimum(estimated, optimistic.choke_price)
    scale = jnp.sqrt(1 + (round.features**2).sum())
    plain = lnpg.nearest_curve(params, theta0, theta1, choke_price, scale)
    if params.terms.fixed_price is not None:
        plain = optimistic._replace(theta0=theta0)
    return lnpg.best_response(params, "riskless", plain, round.trade.wholesale_price).order


def _order_high(round: Round) -> Real:
    """Return the order that the supplier expects of a retailer as optimistic as she is (3.4)."""
    curve = round.beliefs.leader.curve
    return lnpg.best_response(round.params, "riskless", curve, round.trade.wholesale_price).order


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

LOSS = Metric(_leader_regret)
"""`leader_loss`: the supplier's regret over the sum of G*. It is recorded only where it is wanted,
and `round.measure` takes it from those two sums, without calling this function."""

ON_REQUEST = {
    "leader_loss": LOSS,
    "leader_profit": Metric(attrgetter("trade.leader_reward"), cumulative=True),
    "follower_profit": Metric(attrgetter("trade.follower_reward"), cumulative=True),
}
"""The built-in metrics that are not recorded by default. A user's own may take these names."""

ABOVE_CHOKE, SUMMED_PROFIT = "/above choke", "/equilibrium profit"  # No metric has such a name.
COUNTERS = {
    ABOVE_CHOKE: Metric(_beats_benchmark, cumulative=True),
    SUMMED_PROFIT: Metric(attrgetter("equilibrium_profit"), cumulative=True),
}
"""Sums that a sweep keeps beside the metrics, for its warnings and for the mean of G*."""
