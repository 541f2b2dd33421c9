"""The myopic retailer, who earns what he can this round under his belief."""

import jax.numpy as jnp

from npg_jax.agents.parts import Follower, Outlook, Params, Response
from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve
from npg_jax.market.newsvendor import Rule
from npg_jax.numerics.arrays import Array
from npg_jax.numerics.draws import Draws
from npg_jax.options import Option

RULES = ("riskless", "exact")
_BISECTIONS = 9  # With the closing interpolation, the exact price to 1e-5 of the choke price.


def stock_for(params: Params, curve: Curve, wholesale_price: Array, price: Array) -> Response:
    """Charge `price`, and place the newsvendor order (2.16) for it."""
    price = jnp.minimum(price, params.price_max)
    return Response(price, newsvendor.order(params.demand, curve, wholesale_price, price), curve)


def best_response(params: Params, rule: Rule, curve: Curve, wholesale_price: Array) -> Response:
    """The riskless price (3.4) or the exact one (2.17), with its order."""
    price = newsvendor.retail_price(params.demand, rule, curve, wholesale_price, _BISECTIONS)
    return stock_for(params, curve, wholesale_price, price)


def _myopic(params: Params, random: Draws, outlook: Outlook, wholesale_price: Array) -> Response:
    return best_response(params, params.follower, outlook.curve, wholesale_price)


MYOPIC = Follower(_myopic, {"follower": Option("riskless", choices=RULES, static=True)})
