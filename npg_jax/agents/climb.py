"""Going up a ladder: how long each rung is held, and what is stocked on it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.estimator import Estimate
from npg_jax.agents.ladders import FIRST_RUNG, Ladder, Rung
from npg_jax.agents.params import Params
from npg_jax.market.market import Observation, Trade
from npg_jax.market.scenario import Information
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.compiler import select

_CLEAR, _LONGEST_WAIT = 4.0, 200  # Standard errors, and rounds.
_RESTOCK = 8.0  # What selling out multiplies the stock by.
_LAST_RUNG = 3  # Rounds. Sales alone seldom repair a ladder that one low draw has ended.


class Hold(NamedTuple):
    """Counts of the rounds that did not sell out."""

    rungs: Array
    rounds: Array
    rounds_here: Array
    demand_here: Array
    stock: Array


class Climb(NamedTuple):
    price: Array
    """The rung to play next, or the last one played once the opening is over."""
    total_demand: Array
    ended: Array
    """The opening's last round, or −1 while it lasts."""
    hold: Hold | None = None
    """None if each rung is played just once."""

    @property
    def lasts(self) -> Array:
        return self.ended < 0

    def held(self, t: Array) -> Array:
        """Whether round `t`, which has been played, was on the ladder."""
        return self.lasts | (t <= self.ended)


@dataclass(frozen=True)
class Climber:
    ladder: Ladder
    information: Information

    def start(self, params: Params) -> Climb:
        zero, none, information = jnp.zeros(()), jnp.int32(0), self.information
        first, stock = params.between(params.price_max, FIRST_RUNG), params.hypothesis.first_stock
        hold = Hold(none, none, none, zero, zero + stock(params.sigma))
        holds = (
            information.features
            or not information.sees_demand
            or self.ladder.waits
            or self._sigma_rows
        )
        return Climb(zero + first, zero, jnp.int32(-1), hold if holds else None)

    def order(self, climb: Climb, last: Trade) -> Real:
        """The last round's demand, if that was seen."""
        if climb.hold and not self.information.sees_demand:
            return climb.hold.stock
        return jnp.maximum(last.demand, 0.0)

    def step(
        self, params: Params, climb: Climb, observation: Observation, estimate: Estimate, t: Array
    ) -> Climb:
        demand = observation.trade.demand
        total = climb.total_demand + demand
        if not (hold := climb.hold):
            return self._leave(params, climb, Rung(t, climb.price, demand, total, t, estimate), t)
        rounds, here, demand_here = hold.rounds + 1, hold.rounds_here + 1, hold.demand_here + demand
        mean = total / rounds.astype(float)
        ample = params.hypothesis.ample_stock(mean, params.sigma)
        hold = Hold(hold.rungs, rounds, here, demand_here, jnp.where(mean > 0, ample, hold.stock))
        stayed = climb._replace(total_demand=total, hold=hold)
        rung = Rung(
            hold.rungs + 1, climb.price, demand_here / here.astype(float), total, rounds, estimate
        )
        fresh = hold._replace(rungs=rung.number, rounds_here=0 * here, demand_here=0 * demand_here)
        left = self._leave(params, climb._replace(hold=fresh), rung, t)
        may_leave = self._has_seen_enough(params, hold, mean)
        if observation.bound is None:
            return select(may_leave, left, stayed)
        moved = select(may_leave & (left.lasts | (here >= _LAST_RUNG)), left, stayed)
        stock = jnp.where(climb.lasts, _RESTOCK * climb.hold.stock, climb.hold.stock)
        return select(
            observation.bound > 0, climb._replace(hold=climb.hold._replace(stock=stock)), moved
        )

    def _has_seen_enough(self, params: Params, hold: Hold, mean: Array) -> Array:
        """The regression needs rows for its features, and for σ if that is unknown."""
        enough = hold.rounds_here > -(-self.information.features // 2)
        if self._sigma_rows:
            enough &= hold.rounds >= self.information.features + self._sigma_rows
        if self.ladder.waits:
            signal = hold.rounds_here.astype(float) * params.hypothesis.signal(mean) ** 2
            enough &= (signal >= (_CLEAR * params.sigma) ** 2) | (hold.rounds_here >= _LONGEST_WAIT)
        return enough

    @property
    def _sigma_rows(self) -> int:
        return 0 if self.information.knows_sigma else self.ladder.sigma_rows

    def _leave(self, params: Params, climb: Climb, rung: Rung, t: Array) -> Climb:
        price, is_over = self.ladder.climb(params, rung)
        goes_on = climb.lasts & ~is_over
        return climb._replace(
            price=jnp.where(goes_on, jnp.minimum(price, params.price_max), climb.price),
            total_demand=rung.total_demand,
            ended=jnp.where(climb.lasts & is_over, t, climb.ended),
        )
