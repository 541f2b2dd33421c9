"""The seat of a reinforcement-learning agent: what it observes, and what its actions mean.

Libraries of reinforcement learning expect numbers of order one. So prices, quantities and profits
are counted in `Scales`, which come from the players' estimate at the end of the opening and then
stay fixed. Nothing here sees the true market.

The v1 environments and `npg_jax.Agent` both put the part that `seated` returns into a policy, so an
agent meets the same game in training and in a sweep.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from npg_jax.agents import lnpg
from npg_jax.agents.estimators import Estimate
from npg_jax.agents.parts import Follower, Leader, Offer, Params, Situation, Traits
from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve
from npg_jax.numerics.arrays import TINY, Real
from npg_jax.numerics.compiler import select
from npg_jax.numerics.draws import Draws

SEATS = ("leader", "follower")
"""The roles that an agent can play, in the order of their moves."""
ACTION_SIZES = {"leader": 1, "follower": 2}
"""The number of values in each firm's action."""
OBSERVED = (
    *("recency", "last_wholesale_price", "last_retail_price", "last_order", "last_demand"),
    *("estimated_demand", "estimated_choke_price", "sigma"),
)
LARGEST_OBSERVATION = 10.0
"""Every entry of an observation is clipped to this size."""
# The range of prices is at most this many times as wide as the range that the opening tried.
_FARTHEST = 3.0
_SAFETY_STOCK = 2.0  # The standard deviations of demand that are added to the highest order.
_NO_SCALES = (
    "an agent takes its scales from the opening. Remove `opening: none`, or add a `history` of "
    "earlier sales."
)

Act: TypeAlias = Callable[[Array, Draws], Array]
"""A function from one observation, and the seat's random numbers, to one action."""


class Scales(NamedTuple):
    """The units of one trial, as the opening showed them."""

    curve: Curve
    """The curve that was estimated at the end of the opening. Its terms stay in `params`."""
    span: Real
    """The width of the range of prices, which starts at the cost."""
    best_price: Real
    """The retail price at which the chain as a whole would earn most, if demand had no noise."""
    quantity: Real
    """The mean demand at that price."""
    profit: Real
    """What the chain would earn in a round at that price."""

    @classmethod
    def after_opening(cls, params: Params, seen: Situation) -> "Scales":
        """Return the scales that follow from the estimate at the end of the opening."""
        family, cost, estimate = params.family, params.cost, seen.central_estimate
        widest, tried = params.price_max - cost, seen.last_rung - cost
        farthest = _FARTHEST * tried * _widening(params)
        span = jnp.clip(_estimated_span(params, estimate), tried, farthest)
        span = jnp.clip(span, 1e-6 * widest, widest)
        choke_price = span / _widening(params) if params.is_exponential else cost + span
        curve = Curve(estimate.theta0, estimate.theta1, seen.sigma, choke_price, params.terms)
        price = newsvendor.retail_price(family, "riskless", curve, params.wholesale_min)
        # A poor opening may estimate no demand at all, and a unit must not be 0.
        least = TINY if params.is_exponential else jnp.maximum(seen.sigma, TINY)
        quantity = jnp.maximum(family.mean(curve, price), least)
        return cls(Curve(*curve[:4]), span, price, quantity, (price - cost) * quantity)


def _widening(params: Params) -> float:
    """Return the factor by which the range of prices is wider than the family's `price_span`.

    Exponential demand never ends, and its retail prices settle at two or three markups.
    """
    return 4.0 if params.is_exponential else 1.0


def _estimated_span(params: Params, estimate: Estimate) -> Real:
    """Return the width of the range of prices that suits this line. It may be infinite."""
    if params.terms.fixed_price is not None:
        return params.price_max - params.cost
    choke_price = lnpg.highest_choke_price(params, estimate.theta0, estimate.theta1, radius=0.0)
    return _widening(params) * params.family.price_span(choke_price, params.cost)


def all_seats(retailers: int) -> tuple[str, ...]:
    """Name every seat of a game. Several retailers are `follower_1`, `follower_2` and so on."""
    numbered = (f"follower_{number}" for number in range(1, retailers + 1))
    return SEATS if retailers == 1 else ("leader", *numbered)


def role_of(seat: str) -> str:
    """Return `leader` or `follower`, for any seat."""
    return seat.partition("_")[0]


def observation_names(
    common: tuple[str, ...], seat: str, features: list[str], has_stock: bool, retailers: int = 1
) -> tuple[str, ...]:
    """Name the entries of a seat's observation, given those that both seats always have."""
    rivals = (f"last_price_{other}" for other in all_seats(retailers)[1:] if other != seat)
    posted = ("wholesale_price", *rivals) if role_of(seat) == "follower" else ()
    stock = ("stock",) if has_stock else ()
    return (*common, *posted, *(f"feature_{name}" for name in features), *stock)


def _observe(params: Params, scales: Scales, seen: Situation) -> Array:
    """Return the observation, which starts with the entries that `OBSERVED` names."""
    shown, estimate, terms = seen.shown, seen.estimate, params.terms

    def price(retail_price: Real) -> Real:
        return 2 * (retail_price - params.cost) / scales.span - 1

    def quantity(units: Real) -> Real:
        return 2 * units / scales.quantity - 1

    entries = [
        jnp.maximum(shown.turn, 1).astype(float) ** -0.5,
        price(terms.effective_price(shown.last.wholesale_price)),
        price(shown.last.retail_price),
        quantity(shown.last.order),
        quantity(shown.last.demand),
        quantity(params.family.mean(_current_curve(params, seen), scales.best_price)),
        price(params.cost + _estimated_span(params, estimate)),
        seen.sigma if params.is_exponential else seen.sigma / scales.quantity,
    ]
    if isinstance(shown, Offer):
        entries += map(price, [terms.effective_price(shown.wholesale_price), *shown.rival_prices])
    stock = [quantity(shown.stock)] if terms.has_stock else []
    observation = jnp.stack([*entries, *shown.features, *stock])
    return jnp.clip(observation, -LARGEST_OBSERVATION, LARGEST_OBSERVATION).astype(jnp.float32)


def _decode(params: Params, scales: Scales, seen: Situation, action: Array) -> Any:
    """Return the wholesale price, or the retail price and the order, that an action stands for.

    The retailer's price starts where he breaks even on a unit. His order ends at twice the demand
    that the opening showed at the price that he has chosen, with a safety stock. If that limit did
    not follow his price, a random pair would nearly always lose money, and he would learn to order
    nothing. It rises with his estimate, so that he can meet a demand that features or drift raise.
    """
    shares, terms = (jnp.clip(action, -1.0, 1.0) + 1) / 2, params.terms
    highest_price = params.cost + scales.span
    if not isinstance(seen.shown, Offer):
        return terms.wholesale_price(params.between(highest_price, shares[0]))
    lowest_price = terms.effective_price(seen.shown.wholesale_price)
    price: Real = lowest_price + shares[0] * jnp.maximum(highest_price - lowest_price, 0.0)
    price = terms.retail_price(price)

    def highest_order(curve: Curve) -> Real:
        return params.family.mean(curve, price) + params.family.at_noise(
            curve, price, _SAFETY_STOCK
        )

    limit = jnp.maximum(highest_order(scales.curve), highest_order(_current_curve(params, seen)))
    return price, shares[1] * limit


def _current_curve(params: Params, seen: Situation) -> Curve:
    """Return the firm's estimate of this round's demand. Its choke price is not to be used."""
    return Curve(seen.estimate.theta0, seen.estimate.theta1, seen.sigma, params.price_max)


def _own_share(seen: Situation, retailers: int) -> Situation:
    """Turn a retailer's estimates of the whole market into those of an even share of it."""
    now, central = (
        x._replace(theta0=x.theta0 / retailers, theta1=x.theta1 / retailers)
        for x in (seen.estimate, seen.central_estimate)
    )
    return seen._replace(estimate=now, central_estimate=central, sigma=seen.sigma / retailers**0.5)


def seated(seat: str, act: Act) -> Leader | Follower:
    """Return the part that plays an agent's actions as `leader` or `follower`.

    The part's state is the trial's `Scales`, which it sets in the first round after the opening.
    """

    def step(params: Params, scales: Scales, seen: Situation) -> tuple[Scales, Any]:
        if seat == "follower" and params.retailers > 1:
            seen = _own_share(seen, params.retailers)
        scales = select(seen.shown.turn <= 1, Scales.after_opening(params, seen), scales)
        action = act(_observe(params, scales, seen), seen.shown.random)
        return scales, _decode(params, scales, seen, action)

    def find_fault(options: Mapping[str, Any]) -> tuple[str, str] | None:
        history = options.get(f"{seat}_history", options["history"])
        return ("opening", _NO_SCALES) if options["opening"] == "none" and history < 2 else None

    kind = Leader if seat == "leader" else Follower
    traits = Traits(is_seated=True, find_fault=find_fault)
    return kind(lambda params: Scales(Curve(*jnp.ones(4)), *jnp.ones(4)), step, traits=traits)


OPEN_SEATS = {seat: seated(seat, lambda *_, n=n: jnp.zeros(n)) for seat, n in ACTION_SIZES.items()}
"""The parts in the seats of an environment's game. Each step replaces their action by its own."""
