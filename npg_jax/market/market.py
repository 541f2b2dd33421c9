"""The market in one round. It knows the true curve, and shows the players only what they may see.

`Market.reveal` begins a round by drawing its features. `Market.clear` ends it by drawing demand.
Where stock carries over, `engine/round.py` gives each round's `stock_after` to the next `reveal`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from npg_jax.market import newsvendor
from npg_jax.market.counts import Counts, rounded_under_counts
from npg_jax.market.demand import Curve, DemandModel
from npg_jax.market.features import FeatureStructure, FeatureValues
from npg_jax.market.options import with_fields
from npg_jax.market.scenario import Information
from npg_jax.market.terms import NO_PAYMENTS, Terms
from npg_jax.numerics.arrays import Real, computed_once, look_up
from npg_jax.numerics.draws import Draws, RoundId, Stream

_EARLIER = 2**27  # The features of earlier sales are those of rounds beyond any horizon.


class Context(NamedTuple):
    """What the players are shown before a round."""

    round_id: RoundId
    features: tuple[Array, ...]
    """The round's features. Those that have units are standardised."""
    stock: Real | None = None
    """What the retailer has kept from earlier rounds, or None if no stock carries over."""
    rival_prices: tuple[Real, ...] = ()
    """What one of several retailers is shown of the others: their prices in the last round."""

    @property
    def round(self) -> Array:
        """The number of the round, from 1."""
        return self.round_id.round

    def draws(self, stream: Stream) -> Draws:
        """Return the round's random numbers for one purpose."""
        return self.round_id.draws(stream)


class Answer(NamedTuple):
    """The retailer's answer to a wholesale price."""

    retail_price: Real
    order: Real

    def net_of_stock(self, stock: Real | None) -> "Answer":
        """Return the answer with the retailer's stock taken off its order, which stops at 0."""
        return self if stock is None else self._replace(order=jnp.maximum(self.order - stock, 0.0))


class Trade(NamedTuple):
    """What happened in one round. Parts see it as `last`, and metrics as `round.trade`."""

    wholesale_price: Real
    """The supplier's price, a."""
    retail_price: Real
    """The retailer's price, p."""
    order: Real
    """The retailer's order, b."""
    demand: Real
    """The demand that was drawn. Players who see only sales are shown the sales here."""
    terms: Terms = NO_PAYMENTS
    """The costs, the contract and any fixed price."""
    stock_before: Real | None = None
    """What the retailer had before his order arrived, or None if no stock carries over."""

    @property
    def retail_prices(self) -> Array:
        """The price of each retailer. Where there are several, `retail_price` is their mean."""
        return jnp.stack([self.retail_price])

    @property
    def available(self) -> Real:
        """The units for sale: the order, and any stock that the retailer had."""
        return self.order if self.stock_before is None else self.stock_before + self.order

    @property
    def sales(self) -> Array:
        """The units sold, which is demand clipped to the range from 0 to those available."""
        return jnp.minimum(jnp.maximum(self.demand, 0.0), self.available)

    @property
    def stock_after(self) -> Real:
        """The stock that the round leaves for the next."""
        return self.terms.carryover * (self.available - self.sales)

    @property
    def leader_reward(self) -> Real:
        """The supplier's profit in the round, after all payments."""
        return self.leader_profit_at(self.sales)

    def leader_profit_at(self, sales: Real) -> Real:
        """Return the supplier's profit in the round, had the retailer sold this much."""
        return self.terms.leader_profit(
            self.wholesale_price, self.retail_price, self.order, sales, self._stock
        )

    @property
    def follower_reward(self) -> Real:
        """The retailer's profit in the round, after all payments.

        Players who see only sales are shown it without the shortage penalty, which would tell them
        the demand. Metrics always see it whole.
        """
        unmet = jnp.maximum(self.demand - self.available, 0.0) if self.terms.has_shortage else 0.0
        prices = self.wholesale_price, self.retail_price
        return self.terms.follower_profit(*prices, self.order, self.sales, unmet, self._stock)

    @property
    def _stock(self) -> Real:
        return 0.0 if self.stock_before is None else self.stock_before


class JointTrade(with_fields(Trade, "retail_prices", "sales", "follower_reward")):  # type: ignore[misc]
    """The `Trade` of several retailers together: their mean price, and the sums of the rest."""

    __slots__ = ()

    @classmethod
    def of(cls, trades: Sequence[Trade]) -> Trade:
        """Add up the trades of one round, which has no stock."""
        summed = ("order", "demand", "sales", "follower_reward")
        prices = [trade.retail_price for trade in trades]
        return cls(
            wholesale_price=trades[0].wholesale_price,
            retail_price=sum(prices) / len(prices),
            terms=trades[0].terms,
            stock_before=None,
            retail_prices=jnp.stack(prices),
            **{name: sum(getattr(trade, name) for trade in trades) for name in summed},
        )


class Observation(NamedTuple):
    """What the players are shown after a round."""

    trade: Trade
    reading: Real
    """The value that is regressed on the price: demand, or its logarithm."""
    bound: Array | None = None
    """None if demand is seen. If only sales are, it is 1 if demand was at least the sales, −1 if it
    was at most the sales, and 0 if it equalled them."""


@dataclass(frozen=True)
class Market:
    """The true market of one trial. Metrics see it as `round.market`, and players never do."""

    model: DemandModel
    curve: Curve
    information: Information
    feature_structures: tuple[FeatureStructure, ...]
    features: tuple[FeatureValues, ...]
    stock: Real | None = None
    """What the retailer has kept from earlier rounds, or None if no stock carries over."""

    @property
    def theta0(self) -> Real:
        """The true θ0, with what the round's features add to it."""
        return self.curve.theta0

    @property
    def theta1(self) -> Real:
        """The true θ1."""
        return self.curve.theta1

    @property
    def sigma(self) -> Real:
        """The scenario's true `sigma`, or under counts the root of their dispersion."""
        return self.curve.sigma

    @property
    def choke_price(self) -> Real:
        """The price at which the true mean demand ends."""
        return self.curve.choke_price

    def mean_demand(self, price: Real) -> Real:
        """Return the true expected demand at a retail price."""
        return self.model.mean(self.curve, price)

    def reveal(self, now: RoundId, stock: Real | None = None) -> tuple["Market", Context]:
        """Draw a round's features. Return the market with its curve and stock, and the context."""
        # Drawing a feature is costly, and the whole round uses it.
        features = tuple(
            computed_once(self._feature(i, now)) for i in range(len(self.feature_structures))
        )
        market = replace(self, curve=self.curve_at(features), stock=stock)
        return market, Context(now, features, stock)

    def with_terms(self, terms: Terms) -> "Market":
        """Return the same market with other terms of trade."""
        return replace(self, curve=self.curve._replace(terms=terms))

    def curve_at(self, features: tuple[Array, ...]) -> Curve:
        """Return the true curve at these features. Any that are left out are at their centres."""
        if not self.feature_structures:
            return self.curve
        shift = sum(x * numbers.effect for x, numbers in zip(features, self.features, strict=False))
        # The benchmark and the demand both use the shift many times.
        return self.model.shifted(self.curve, computed_once(jnp.asarray(shift + 0.0)))

    def curve_as_believed(self, features: tuple[Array, ...]) -> Curve:
        """Return `curve_at`, for a player who is told it.

        If the noise depends on the mean, σ is the standard deviation at the equilibrium retail
        price of a line without noise, which is three quarters of the way from the cost to H.
        """
        curve = self.curve_at(features)
        price = curve.terms.retail_price((3 * curve.choke_price + curve.terms.cost) / 4)
        mean = self.model.mean(curve, price)
        return curve._replace(sigma=self.model.noise.deviation(mean, curve.sigma))

    def clear(self, wholesale_price: Real, answer: Answer, noise: Real) -> tuple[Real, Observation]:
        """Return the demand that this standard normal noise gives, and what the players see."""
        model, curve = self.model, self.curve
        answer = answer._replace(order=rounded_under_counts(model.noise, answer.order))
        demand = model.at_noise(curve, answer.retail_price, noise)
        trade = Trade(wholesale_price, *answer, demand, curve.terms, self.stock)
        bias = model.reading_bias(curve.sigma)  # Only players who know σ can take this out.
        knows_sigma = self.information.knows_sigma
        if self.information.sees_demand:
            reading = model.centred_reading(curve, answer.retail_price, noise, demand)
            return demand, Observation(trade, reading if knows_sigma else reading + bias)
        sales = computed_once(trade.sales)  # Every sum of the estimator uses it.
        reading = model.reading(sales) - (bias if knows_sigma else 0.0)
        # Sales of 0 show demand only under counts, since other demand may have been negative.
        is_seen = isinstance(model.noise, Counts) or sales > 0
        bound = jnp.where(sales >= trade.available, 1.0, jnp.where(is_seen, 0.0, -1.0))
        return demand, Observation(trade._replace(demand=sales), reading, bound)

    def earlier_sale(self, now: RoundId) -> tuple[Context, Observation]:
        """Draw one round of a policy's `history`.

        Its retailer knew the market, had unlimited stock, and met a random wholesale price.
        """
        market, context = self.reveal(now._replace(round=now.round + _EARLIER))
        curve, random = market.curve, now.draws(Stream.HISTORY)
        cost = curve.terms.cost
        margin = random.uniform(0) * self.model.price_span(curve.choke_price, cost)
        wholesale_price = curve.terms.wholesale_price(cost + margin)
        price = newsvendor.retail_price(self.model, "riskless", curve, wholesale_price)
        answer = Answer(price, jnp.inf)
        return context, market.clear(wholesale_price, answer, random.normal(1))[1]

    def _feature(self, index: int, now: RoundId) -> Array:
        (_, kind, column), numbers = self.feature_structures[index], self.features[index]
        stream, which = divmod(column.table if column else index, 2)
        random = Draws(*now, Stream.FEATURES + stream)
        if column:
            standard = (column.values - column.values.mean()) / (column.values.std() or 1.0)
            row = random.below(len(standard), which)
            return jnp.asarray(look_up(jnp.asarray(standard * bool(np.ptp(standard))), row))
        if kind == "normal":
            return jnp.asarray(numbers.chance * random.normal(which))
        if kind == "bernoulli":
            return (random.uniform(which) < numbers.chance).astype(float)
        # A sine's phase is counted in integers that wrap round, so it is exact in any round.
        whole = now.round.astype(jnp.uint32) * jnp.asarray(numbers.turn, jnp.uint32)
        turns = whole.view(jnp.int32).astype(float) + now.round.astype(float) * numbers.turn_rest
        return jnp.sin(turns * (2 * math.pi / 2**32))
