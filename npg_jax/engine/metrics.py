"""What is measured. Only the three regrets cost anything in a round that is not recorded."""

import jax.numpy as jnp

from npg_jax.agents.followers import best_response
from npg_jax.agents.parts import Outlook, Trade
from npg_jax.engine.game import Game, Rules
from npg_jax.engine.learners import FOLLOWER, LEADER
from npg_jax.market import newsvendor
from npg_jax.names import INTERVAL, METRICS, REGRETS
from npg_jax.numerics import table
from npg_jax.numerics.arrays import Array
from npg_jax.numerics.sums import Sum


def names(rules: Rules) -> tuple[str, ...]:
    """The metrics of a game under these rules."""
    return METRICS + INTERVAL if rules.policy.unequal else METRICS


def round_regrets(game: Game, trade: Trade) -> tuple[Array, ...]:
    """This round's terms of `REGRETS`: (C.69), (C.68) and (2.3)."""
    benchmark, wholesale_price = game.benchmark, trade.wholesale_price
    expected = newsvendor.expected_profit(game.rules.demand, game.market, *trade[:3])
    return (
        jnp.maximum(table.look_up(benchmark.leader_gap, wholesale_price), 0.0),
        benchmark.leader_profit - trade.leader_reward,
        table.look_up(benchmark.follower_value, wholesale_price) - expected,
    )


def measure(
    game: Game, trade: Trade, regrets: tuple[Sum, ...], outlooks: list[Outlook]
) -> dict[str, Array]:
    """Every metric, after a round."""
    market, (curve, region) = game.market, outlooks[FOLLOWER]
    sales = jnp.minimum(jnp.maximum(trade.demand, 0.0), trade.order)
    measured = {
        **{name: regret.value for name, regret in zip(REGRETS, regrets, strict=True)},
        "leader_reward": trade.leader_reward,
        "follower_reward": trade.retail_price * sales - trade.leader_reward,
        "wholesale_price": trade.wholesale_price,
        "retail_price": trade.retail_price,
        "order": trade.order,
        "choke_error": curve.choke_price - market.choke_price,
        "coverage": region.holds(market.theta0, market.theta1).astype(float),
    }
    if game.rules.policy.unequal:
        measured.update(zip(INTERVAL, _interval(game, trade, outlooks[LEADER]), strict=True))
    return measured


def _interval(game: Game, trade: Trade, outlook: Outlook) -> list[Array]:
    """The orders that the leader expects of a plain follower (3.2) and an optimistic one (3.4)."""
    demand, params, (optimistic, region) = game.rules.demand, game.params, outlook
    choke_price = jnp.minimum(demand.highest_choke(*region[:2], 0.0), optimistic.choke_price)
    plain = demand.nearest(*region[:2], params.sigma, choke_price)
    return [
        best_response(params, "riskless", curve, trade.wholesale_price).order
        for curve in (plain, optimistic)
    ]
