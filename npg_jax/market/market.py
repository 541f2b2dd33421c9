"""The market: it knows the truth, and shows the players only a context and an observation."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.market.demand import Curve, DemandModel
from npg_jax.market.features import Numbers, Source
from npg_jax.market.scenario import Information
from npg_jax.market.terms import FREE, Costs
from npg_jax.numerics.arrays import Real, computed_once
from npg_jax.numerics.compiler import IN_BOUNDS
from npg_jax.numerics.draws import Draws, RoundId, Stream

_EARLIER = 2**27  # The features of earlier sales are those of rounds beyond any horizon.


class Context(NamedTuple):
    """What the players are shown before a round."""

    moment: RoundId
    features: tuple[Array, ...]
    """Those that have units are standardised."""

    @property
    def round(self) -> Array:
        return self.moment.round

    def draws(self, stream: Stream) -> Draws:
        return self.moment.draws(stream)


class Answer(NamedTuple):
    """What the retailer does about a wholesale price."""

    retail_price: Real
    order: Real


class Trade(NamedTuple):
    wholesale_price: Real
    retail_price: Real
    order: Real
    demand: Real
    """Players who see only sales are shown those here."""
    costs: Costs = FREE

    @property
    def sales(self) -> Array:
        return jnp.minimum(jnp.maximum(self.demand, 0.0), self.order)

    @property
    def leader_reward(self) -> Real:
        return (self.wholesale_price - self.costs.cost) * self.order

    @property
    def follower_reward(self) -> Real:
        salvage = self.costs.salvage
        revenue = (self.retail_price - salvage) * self.sales
        return revenue - (self.wholesale_price - salvage) * self.order


class Observation(NamedTuple):
    """What the players are shown after a round."""

    trade: Trade
    reading: Real
    """What is regressed on price: `DemandModel.reading` of the trade's demand."""
    bound: Array | None = None
    """With only sales seen: 1 if demand was at least that, −1 if at most, and 0 if just that."""


@dataclass(frozen=True)
class Market:
    model: DemandModel
    curve: Curve
    information: Information
    sources: tuple[Source, ...]
    features: tuple[Numbers, ...]

    @property
    def theta0(self) -> Real:
        return self.curve.theta0

    @property
    def theta1(self) -> Real:
        return self.curve.theta1

    @property
    def sigma(self) -> Real:
        return self.curve.sigma

    @property
    def choke_price(self) -> Real:
        return self.curve.choke_price

    def mean_demand(self, price: Real) -> Real:
        return self.model.mean(self.curve, price)

    def reveal(self, now: RoundId) -> tuple["Market", Context]:
        """Draw the features. The market comes back with this round's own curve."""
        features = tuple(
            computed_once(self._feature(index, now)) for index in range(len(self.sources))
        )
        return replace(self, curve=self.curve_at(features)), Context(now, features)

    def curve_at(self, features: tuple[Array, ...]) -> Curve:
        """Features that are not given are at their centres."""
        if not self.sources:
            return self.curve
        shift = sum(x * numbers.effect for x, numbers in zip(features, self.features, strict=False))
        return self.model.shifted(self.curve, computed_once(shift + 0.0))

    def clear(
        self, wholesale_price: Real, answer: Answer, random: Draws
    ) -> tuple[Real, Observation]:
        """Draw this round's demand. Returns it, and what is seen of it."""
        return self._clear(wholesale_price, answer, random.normal())

    def earlier_sale(self, now: RoundId) -> tuple[Context, Observation]:
        """A round of a retailer who knew the market, had ample stock and met a random price."""
        market, context = self.reveal(now._replace(round=now.round + _EARLIER))
        curve, random = market.curve, now.draws(Stream.HISTORY)
        wholesale_price = curve.costs.cost + random.uniform(0) * self.model.headroom(
            curve.choke_price, curve.costs.cost
        )
        answer = Answer(self.model.riskless_price(curve, wholesale_price), jnp.inf)
        return context, market._clear(wholesale_price, answer, random.normal(1))[1]

    def _clear(
        self, wholesale_price: Real, answer: Answer, noise: Real
    ) -> tuple[Real, Observation]:
        model, curve = self.model, self.curve
        demand = model.at_noise(curve, answer.retail_price, noise)
        trade = Trade(wholesale_price, *answer, demand, curve.costs)
        bias = model.reading_bias(curve.sigma)  # Only those who know σ can take it out.
        if self.information.sees_demand:
            reading = model.centred_reading(curve, answer.retail_price, noise)
            return demand, Observation(
                trade, reading if self.information.knows_sigma else reading + bias
            )
        sales = computed_once(trade.sales)
        reading = model.reading(sales) - (bias if self.information.knows_sigma else 0.0)
        bound = jnp.where(sales >= answer.order, 1.0, jnp.where(sales > 0, 0.0, -1.0))
        return demand, Observation(trade._replace(demand=sales), reading, bound)

    def _feature(self, index: int, now: RoundId) -> Array:
        (_, kind, column), numbers = self.sources[index], self.features[index]
        stream, which = divmod(column.table if column else index, 2)
        random = Draws(*now, Stream.FEATURES + stream)
        if column:
            standard = (column.values - column.values.mean()) / (column.values.std() or 1.0)
            row = random.below(len(standard), which)
            return (
                jnp.asarray(standard * bool(standard.max() > standard.min()))
                .at[row]
                .get(**IN_BOUNDS)
            )
        if kind == "normal":
            return numbers.chance * random.normal(which)
        if kind == "bernoulli":
            return (random.uniform(which) < numbers.chance).astype(float)
        whole = (now.round.astype(jnp.uint32) * numbers.turn.astype(jnp.uint32)).view(jnp.int32)
        turns = whole.astype(float) + now.round.astype(float) * numbers.turn_rest
        return jnp.sin(turns * (2 * math.pi / 2**32))
