"""The myopic retailer, who earns what he can this round under his belief."""

from dataclasses import dataclass

import jax.numpy as jnp

from npg_jax.agents.params import Params
from npg_jax.agents.parts import Follower, NoState, Offer, stateless
from npg_jax.market import newsvendor
from npg_jax.market.demand import RULES, Curve, Rule
from npg_jax.market.market import Answer
from npg_jax.market.options import option
from npg_jax.numerics.arrays import Real

_BISECTIONS = 9  # With the closing interpolation, the exact price to 1e-5 of the choke price.


@dataclass(frozen=True, kw_only=True)
class MyopicParams(Params):
    follower: Rule = option("riskless", choices=RULES, static=True)


def stock_for(params: Params, curve: Curve, wholesale_price: Real, price: Real) -> Answer:
    """Charge `price`, and place the newsvendor order (2.16) for it."""
    price = jnp.minimum(price, params.price_max)
    return Answer(price, newsvendor.order(params.demand, curve, wholesale_price, price))


def best_response(params: Params, rule: Rule, curve: Curve, wholesale_price: Real) -> Answer:
    """The riskless price (3.4) or the exact one (2.17), with its order."""
    price = newsvendor.retail_price(params.demand, rule, curve, wholesale_price, _BISECTIONS)
    return stock_for(params, curve, wholesale_price, price)


def _myopic(params: MyopicParams, state: NoState, offer: Offer) -> tuple[NoState, Answer]:
    return state, offer.best_response


MYOPIC = Follower(stateless, _myopic, MyopicParams)
