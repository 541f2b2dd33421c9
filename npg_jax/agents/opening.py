"""The opening: the first rounds, in which a ladder of rising prices overrules both players.

The paper gives no start. With no data the optimistic choke price has no bound, so the retailer
would price above the true one, see only noise, and never learn. A ladder needs no knowledge of θ.
Each of its retail prices is called a rung, and it ends when demand has fallen away. A fixed
retail price is the only rung.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from npg_jax.agents.estimators import Estimate
from npg_jax.agents.lnpg import highest_choke_price
from npg_jax.agents.parts import Params
from npg_jax.market.market import Answer, Observation, Trade
from npg_jax.market.scenario import Information
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.compiler import select

LONGEST_OPENING = 20_000
"""No ladder lasts so many rounds, unless a user's estimator has given it NaN."""
_FIRST_RUNG = 1 / 256  # A share of the way from the cost to `price_max`.
_SLOWEST_RISE, _FASTEST_RISE = 1.4, 4.5
_SLOPE_ERRORS = 0.7  # The standard errors that the quick ladder adds to the estimated slope.
_LONGEST_WAIT = 200  # Rounds on one rung.
_RESTOCK = 8.0  # The factor by which the stock grows after it has sold out.
_LAST_RUNG_ROUNDS = 3  # With only sales seen, a ladder that one low draw ends is seldom repaired.
_FIXED_SIGMA_ROWS = 3  # The rounds at a fixed price that give a first estimate of σ.


class Rung(NamedTuple):
    """A price of the ladder that has been played, and what has been seen so far."""

    number: Array
    price: Array
    demand: Real
    """The mean demand on this rung."""
    total_demand: Array
    """The sum of demand over all the ladder's rounds."""
    rounds: Array
    """The number of those rounds."""
    estimate: Estimate


def steady_rise(params: Params, rung: Rung) -> tuple[Real, Array]:
    """Rise by 40% a rung, and stop once demand is below half of its mean so far."""
    # Lognormal noise alone often halves demand, and there is no choke price to overshoot.
    share = 0.5 * jnp.exp(-2 * params.sigma) if params.is_exponential else 0.5
    has_fallen = rung.demand < share * rung.total_demand / rung.rounds.astype(float)
    is_over = ((rung.number >= 4) & has_fallen) | (rung.price >= params.price_max)
    return params.between(rung.price, _SLOWEST_RISE), is_over


def quick_rise(params: Params, rung: Rung) -> tuple[Real, Array]:
    """Aim just below a cautious estimate of the choke price, and stop on coming near it."""
    estimate, cost = rung.estimate, params.cost
    caution = _SLOPE_ERRORS * params.sigma / jnp.sqrt(estimate.spread)
    slope = jnp.maximum(estimate.theta1, 0.0) + caution
    level = estimate.theta0 + (slope - estimate.theta1) * estimate.mean_price
    price_span = params.family.price_span(highest_choke_price(params, level, slope, 0.0), cost)
    margin, widest = rung.price - cost, params.price_max - cost
    is_near = (estimate.theta1 > 0) & (margin > 0.7 * price_span)
    is_over = (rung.number > 1) & (is_near | (margin >= widest / 2))
    margin = jnp.clip(0.9 * price_span, _SLOWEST_RISE * margin, _FASTEST_RISE * margin)
    # One point shows no slope, so the second rung is the lowest choke price that is allowed.
    margin = jnp.where(rung.number == 1, widest / 100, margin)
    return cost + jnp.minimum(margin, 0.7 * widest), is_over


class Ladder(NamedTuple):
    """One kind of opening."""

    rise: Callable[[Params, Rung], tuple[Real, Array]]
    """A function that gives the next rung's price, and whether the opening is over."""
    clear_errors: float = 0.0
    """Each rung is held until mean demand is so many standard errors of the rung's mean."""
    sigma_rows: int = 0
    """How often the first rung is played if σ is unknown, for a ladder that steers by σ."""


LADDERS: dict[str, Ladder | None] = {
    "ladder": Ladder(steady_rise),
    "quick": Ladder(quick_rise, sigma_rows=3),
    "careful": Ladder(steady_rise, clear_errors=4.0, sigma_rows=8),
    "thorough": Ladder(steady_rise, clear_errors=7.0, sigma_rows=8),
    "none": None,
}
"""The ladders, by the value of a policy's option `opening`."""


class RungCounts(NamedTuple):
    """What a ladder that plays a rung more than once counts. Rounds that sold out do not count."""

    rungs: Array
    rounds: Array
    rounds_here: Array
    demand_here: Array
    stock: Array
    """What the retailer wants to have for sale, if he sees only sales."""


class OpeningState(NamedTuple):
    """How far one trial's opening has come."""

    price: Array
    """The rung to play next, or the last one that was played once the opening is over."""
    total_demand: Array
    ended: Array
    """The number of the opening's last round, or −1 while it lasts."""
    counts: RungCounts | None = None
    """None if each rung is played just once."""

    @property
    def lasts(self) -> Array:
        """Whether the next round belongs to the opening."""
        return self.ended < 0

    def included(self, t: Array) -> Array:
        """Return whether round `t`, which has been played, belonged to the opening."""
        return self.lasts | (t <= self.ended)

    def turn(self, t: Array) -> Array:
        """Return the number of round `t` counted from the opening's end, or 0 while it lasts."""
        return jnp.where(self.lasts, 0, t - self.ended)


@dataclass(frozen=True)
class Opening:
    """A ladder, played under what the players can see."""

    ladder: Ladder
    information: Information
    has_fixed_price: bool = False

    def init(self, params: Params) -> OpeningState:
        """Start on the first rung."""
        zero, none, seen = jnp.zeros(()), jnp.int32(0), self.information
        stock = (
            1.0 if params.is_exponential else jnp.where(params.sigma > 0, 32 * params.sigma, 1.0)
        )
        counts = RungCounts(none, none, none, zero, zero + stock)
        waits = self.ladder.clear_errors or self._sigma_rows
        repeats = seen.features or not seen.sees_demand or waits
        first = zero + params.terms.retail_price(params.between(params.price_max, _FIRST_RUNG))
        return OpeningState(first, zero, jnp.int32(-1), counts if repeats else None)

    def answer(self, state: OpeningState, last: Trade) -> Answer:
        """Charge the rung. Order the last round's demand or, if only sales are seen, the stock.

        This is the answer of a retailer who has kept nothing from earlier rounds.
        """
        if state.counts and not self.information.sees_demand:
            return Answer(state.price, state.counts.stock)
        return Answer(state.price, jnp.maximum(last.demand, 0.0))

    def step(
        self, params: Params, state: OpeningState, seen: Observation, estimate: Estimate, t: Array
    ) -> OpeningState:
        """Stay on the rung, go up, or end the opening, after what was seen in round `t`."""
        demand = seen.trade.demand
        total = state.total_demand + demand
        if not (before := state.counts):
            return self._go_up(params, state, Rung(t, state.price, demand, total, t, estimate), t)
        rounds, here = before.rounds + 1, before.rounds_here + 1
        demand_here, mean = before.demand_here + demand, total / rounds.astype(float)
        sigma = params.sigma
        ample = 2 * mean * jnp.exp(2 * sigma) if params.is_exponential else 2 * mean + 2 * sigma
        stock = jnp.where(mean > 0, ample, before.stock)
        counts = RungCounts(before.rungs, rounds, here, demand_here, stock)
        stayed = state._replace(total_demand=total, counts=counts)

        mean_here = demand_here / here.astype(float)
        rung = Rung(counts.rungs + 1, state.price, mean_here, total, rounds, estimate)
        fresh = RungCounts(rung.number, rounds, 0 * here, 0 * demand_here, stock)
        gone_up = self._go_up(params, state._replace(counts=fresh), rung, t)
        may_leave = self._has_seen_enough(params, counts, mean)
        if seen.bound is None:
            return select(may_leave, gone_up, stayed)

        # With only sales seen, a rung that sold out is played again with more stock.
        moved = select(may_leave & (gone_up.lasts | (here >= _LAST_RUNG_ROUNDS)), gone_up, stayed)
        more = jnp.where(state.lasts, _RESTOCK * before.stock, before.stock)
        return select(seen.bound > 0, state._replace(counts=before._replace(stock=more)), moved)

    def _has_seen_enough(self, params: Params, counts: RungCounts, mean_demand: Array) -> Array:
        """The regression needs rows for its features, and for σ if that is unknown."""
        features, here = self.information.features, counts.rounds_here
        enough = here > (2 * features if self.has_fixed_price else (features + 1) // 2)
        if self._sigma_rows:
            enough &= counts.rounds >= features + self._sigma_rows
        if errors := self.ladder.clear_errors:
            size = 1.0 if params.is_exponential else jnp.maximum(mean_demand, 0.0)
            is_clear = here.astype(float) * size**2 >= (errors * params.sigma) ** 2
            enough &= is_clear | (here >= _LONGEST_WAIT)
        return enough

    @property
    def _sigma_rows(self) -> int:
        if self.information.knows_sigma:
            return 0
        return max(self.ladder.sigma_rows, _FIXED_SIGMA_ROWS if self.has_fixed_price else 0)

    def _go_up(self, params: Params, state: OpeningState, rung: Rung, t: Array) -> OpeningState:
        price, is_over = self.ladder.rise(params, rung)
        if self.has_fixed_price:
            is_over = jnp.asarray(True)
        goes_on = state.lasts & ~is_over
        return state._replace(
            price=jnp.where(goes_on, jnp.minimum(price, params.price_max), state.price),
            total_demand=rung.total_demand,
            ended=jnp.where(state.lasts & is_over, t, state.ended),
        )
