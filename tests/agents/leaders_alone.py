"""A leader without the rest of the game, for tests of her choices."""

import jax
import jax.numpy as jnp

from npg_jax.agents.parts import View
from npg_jax.agents.policies import POLICIES
from npg_jax.market.families import LINEAR
from npg_jax.market.market import Trade
from npg_jax.market.scenario import PAYMENTS
from npg_jax.market.terms import NO_PAYMENTS, Menu
from npg_jax.numerics.draws import Draws, Stream


def params_of(leader, grid_step=0.01, **given):
    known = {
        "family": LINEAR,
        "is_exponential": False,
        "demand": LINEAR,
        "price_max": 50.0,
        "grid_step": grid_step,
    }
    known |= {
        **dict.fromkeys(PAYMENTS, 0.0),
        "menu": Menu(jnp.zeros(1), jnp.zeros(1)),
        "risk_level": None,
        "retailers": 1,
        "substitution": 0.0,
        "wholesale_min": 0.0,
        "wholesale_max": 50.0,
        "fixed_price": None,
        "terms": NO_PAYMENTS,
        "feature_norm": None,
        "price_unit": 1,
        "has_grid": True,
    }
    options = {
        name: (lambda x: x if option.static else jnp.asarray(x))(given.get(name, option.default))
        for name, option in leader.declared_options.items()
    }
    return leader.bind(
        known | dict.fromkeys(["sigma", "kappa", "ridge", "history"]), options
    ).params


def lead(name, order, rounds, **options):
    """Her prices and rewards, when the order is `order(price, turn)` and 10 is viable."""
    leader = POLICIES[name].leader
    params = params_of(leader, **options)

    def turn(carry, t):
        state, last = carry
        random = Draws((jnp.uint32(0), jnp.uint32(0)), jnp.uint32(0), t, Stream.LEADER)
        state, price = leader.step(params, state, View(t, last, 10.0, None, None, random, None))
        trade = Trade(price, price, order(price, t), price)
        return (state, trade), (price, trade.leader_reward)

    opening = Trade(*jnp.full(4, 999.0, float))  # A reward that she must not learn from.
    turns = jnp.arange(1, rounds + 1, dtype=jnp.int32)
    return jax.device_get(jax.lax.scan(turn, (leader.init(params), opening), turns)[1])
