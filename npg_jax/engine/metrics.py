"""The metrics: what is measured of a round after it has been played.

Unlike the players, a metric may see the true market. To add one, declare it in `BUILT_IN`. Configs,
stored results, tables and figures all follow from that declaration.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import cast

import jax.numpy as jnp
from jax import Array

from npg_jax.agents import lnpg
from npg_jax.agents.parts import Ball, Ellipse, Params
from npg_jax.agents.players import Beliefs
from npg_jax.agents.policies import Policy
from npg_jax.engine.measuring import BuiltInMetric, OfRound
from npg_jax.engine.rules import SUMMED_PROFIT
from npg_jax.market import newsvendor
from npg_jax.market.benchmark import Benchmark
from npg_jax.market.curves import Demand
from npg_jax.market.demand import Curve
from npg_jax.market.families import LINEAR
from npg_jax.market.market import Market, Trade
from npg_jax.market.oligopoly import AtOnePrice, Oligopoly, rivals_of
from npg_jax.market.truth import MarketStructure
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
    retailers: tuple[Trade, ...] = ()
    """The trade of each of several retailers. `trade` then has their mean price and their sums."""

    @property
    def belief(self) -> Curve:
        """The curve that the retailer acted on, or the first of several."""
        return self.beliefs.follower.curve

    @property
    def confidence_set(self) -> Ball | Ellipse:
        """The retailer's set: its centre `theta0` and `theta1`, `radius` and `holds(θ0, θ1)`."""
        return self.beliefs.follower.confidence_set

    @property
    def equilibrium_profit(self) -> Real:
        """The supplier's profit in the round's equilibrium, G*."""
        return self.benchmark.leader_profit


def _leader_regret(round: Round) -> Real:
    """Return what the supplier's price would lose against an informed retailer (C.69)."""
    return jnp.maximum(round.benchmark.leader_gap(round.trade.wholesale_price), 0.0)


def _realized_regret(round: Round) -> Real:
    """Return G* less what the supplier earned from the retailer's real answer (C.68).

    Under a contract her profit depends on the draw of demand, and its expectation is taken.
    """
    market, trade = round.market, round.trade
    sales = trade.available
    if trade.terms.has_transfers:
        sales = market.model.expected_sales(market.curve, trade.retail_price, trade.available)
    return round.equilibrium_profit - trade.leader_profit_at(sales)


def _follower_regret(round: Round) -> Real:
    """Return V(a) less the expected profit of the retailer's price and order (2.3).

    Any stock, whether he had it or keeps it, counts at the round's wholesale price.
    """
    market, trade = round.market, round.trade
    if round.retailers:
        return sum(_regret_among_rivals(round, index) for index in range(len(round.retailers)))
    offered = trade.wholesale_price, trade.retail_price, trade.available
    earned = newsvendor.expected_profit(market.model, market.curve, *offered)
    return round.benchmark.follower_value(trade.wholesale_price) - earned


def _regret_among_rivals(round: Round, index: int) -> Real:
    """Return what one of several retailers would have gained by his best answer to the others."""
    market, curve, (a, price, order, *_) = (
        _oligopoly(round),
        round.market.curve,
        round.retailers[index],
    )
    rival_prices = rivals_of(index, _prices(round))
    own = market.demand_at(curve, price, rival_prices)
    earned = newsvendor.expected_profit(LINEAR, own, a, price, order)
    return market.best_answer(curve, a, rival_prices)[1] - earned


def _oligopoly(round: Round) -> Oligopoly:
    return cast(AtOnePrice, round.market.model).market


def _prices(round: Round) -> list[Real]:
    return [trade.retail_price for trade in round.retailers]


def _profit_gain(round: Round) -> Real:
    market, wholesale_price = _oligopoly(round), round.trade.wholesale_price
    return market.profit_gain(round.market.curve, wholesale_price, _prices(round))


def _nash_price(round: Round) -> Real:
    return _oligopoly(round).nash_price(round.market.curve, round.trade.wholesale_price)


def _cartel_price(round: Round) -> Real:
    return _oligopoly(round).cartel_price(round.market.curve, round.trade.wholesale_price)


def _rival_price(round: Round) -> Real:
    """Return the mean price of all the retailers but the first."""
    return sum(_prices(round)[1:]) / (len(round.retailers) - 1)


def _chain_profit(round: Round) -> Real:
    return round.trade.leader_reward + round.trade.follower_reward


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
    return _expected_order(round, params, plain)


def _order_high(round: Round) -> Real:
    """Return the order that the supplier expects of a retailer as optimistic as she is (3.4)."""
    return _expected_order(round, round.params, round.beliefs.leader.curve)


def _expected_order(round: Round, params: Params, curve: Curve) -> Real:
    answer = lnpg.best_response(params, "riskless", curve, round.trade.wholesale_price)
    return answer.net_of_stock(round.trade.stock_before).order


def _has_true_theta(policy: Policy, market: MarketStructure) -> bool:
    """Tell whether the players fit a curve, and the true curve is of the form that they fit."""
    return not (isinstance(market.demand, Demand) or market.has_fixed_price)


def _is_unequal(policy: Policy, market: MarketStructure) -> bool:
    return policy.unequal


_equilibrium_profit = attrgetter("equilibrium_profit")
_usual = partial(BuiltInMetric, recorded="always")
_of_rivals = partial(
    BuiltInMetric,
    recorded="if retailers compete",
    applies=lambda policy, market: market.retailers > 1,
)
BUILT_IN = {
    "leader_regret": _usual(
        _leader_regret, cumulative=True, label="Leader's regret", role="main regret"
    ),
    "leader_regret_realized": _usual(
        _realized_regret,
        cumulative=True,
        label="Realized regret",
        role="side regret",
        heading="realized",
    ),
    "follower_regret": _usual(
        _follower_regret, cumulative=True, label="Follower's regret", role="regret"
    ),
    "leader_reward": _usual(
        attrgetter("trade.leader_reward"), label="Leader's reward", role="reward"
    ),
    "follower_reward": _usual(attrgetter("trade.follower_reward"), label="Follower's reward"),
    "wholesale_price": _usual(attrgetter("trade.wholesale_price"), label="Wholesale price"),
    "retail_price": _usual(attrgetter("trade.retail_price"), label="Retail price"),
    "order": _usual(attrgetter("trade.order"), label="Order"),
    "choke_error": _usual(
        lambda round: round.belief.choke_price - round.market.choke_price,
        label="Choke error",
        applies=_has_true_theta,
    ),
    "coverage": _usual(_coverage, label="Coverage", applies=_has_true_theta),
    "order_low": _usual(_order_low, label="Order low", applies=_is_unequal),
    "order_high": _usual(_order_high, label="Order high", applies=_is_unequal),
    "stock": BuiltInMetric(
        attrgetter("trade.stock_after"), label="Stock", recorded="if stock carries over"
    ),
    "offered_buyback": BuiltInMetric(
        attrgetter("trade.terms.buyback"), label="Offered buy-back", recorded="under a menu"
    ),
    "offered_revenue_share": BuiltInMetric(
        attrgetter("trade.terms.revenue_share"),
        label="Offered revenue share",
        recorded="under a menu",
    ),
    "profit_gain": _of_rivals(
        _profit_gain,
        label="Profit gain",
        role="outcome",
        note="A profit gain of 0 is competition, and one of 1 is a cartel.",
    ),
    "nash_price": _of_rivals(_nash_price, label="Nash price"),
    "cartel_price": _of_rivals(_cartel_price, label="Cartel's price"),
    "deviator_price": _of_rivals(
        lambda round: _prices(round)[0], label="Deviator's price", recorded="with a deviation"
    ),
    "rival_price": _of_rivals(_rival_price, label="Rivals' price", recorded="with a deviation"),
    "leader_loss": BuiltInMetric(
        _leader_regret,
        denominator=_equilibrium_profit,
        label="Leader's loss",
        recorded="if markets vary",
        note="Loss: the leader's regret over her equilibrium profits.",
    ),
    "leader_profit": BuiltInMetric(
        attrgetter("trade.leader_reward"),
        cumulative=True,
        label="Leader's total profit",
        higher_is_better=True,
    ),
    "follower_profit": BuiltInMetric(
        attrgetter("trade.follower_reward"),
        cumulative=True,
        label="Follower's total profit",
        higher_is_better=True,
    ),
    "chain_profit": BuiltInMetric(
        _chain_profit, cumulative=True, label="Chain's total profit", higher_is_better=True
    ),
    "efficiency": BuiltInMetric(
        _chain_profit,
        denominator=attrgetter("benchmark.integrated_profit"),
        label="Efficiency",
        higher_is_better=True,
        note="Efficiency: both firms' profits over an integrated firm's.",
    ),
    "fill_rate": BuiltInMetric(
        attrgetter("trade.sales"),
        denominator=lambda round: jnp.maximum(round.trade.demand, 0.0),
        label="Fill rate",
        higher_is_better=True,
        note="Fill rate: sales over demand.",
    ),
}

ABOVE_CHOKE = "/above choke"  # No metric has such a name.
COUNTERS: dict[str, OfRound] = {ABOVE_CHOKE: _beats_benchmark, SUMMED_PROFIT: _equilibrium_profit}
"""Sums that a sweep keeps beside the metrics, for its warnings and for the mean of G*."""
