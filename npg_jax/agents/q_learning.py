"""The Q-learning retailer of Calvano, Calzolari, Denicolò and Pastorello (2020).

He learns only his price, which is one of a few evenly spaced *choices* around the Nash and the
cartel's prices. His *state* is every retailer's choice in the last round. In each round:

1. He moves Q(last state, last choice) the share α of the way to his last profit, plus `discount`
   times the highest Q of the new state.
2. With the chance exp(−β·t) he chooses at random. Otherwise he takes the choice of the highest Q.

He is told the true market, for the range of his prices and for the first values of Q.
`engine/competition.py` places his order, once all the round's prices are known.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from npg_jax.agents.beliefs import OracleParams
from npg_jax.agents.parts import Follower, Offer, Traits
from npg_jax.market.market import Answer
from npg_jax.market.options import option
from npg_jax.numerics.arrays import TINY, Real, computed_once, look_up
from npg_jax.numerics.compiler import IN_BOUNDS, in_one_round

if TYPE_CHECKING:
    from npg_jax.market.oligopoly import Oligopoly

_MOST_PROFILES = 4096  # Of the rivals' choices. Beyond this, the first Q averages over a sample.


@dataclass(frozen=True, kw_only=True)
class QParams(OracleParams):
    """The options of a Q-learning retailer, and what he is told."""

    prices: int = option(
        15, low=2, high=500, whole=True, static=True, meaning="The number of prices to choose from."
    )
    margin: Array = option(
        0.1,
        low=0,
        high=10,
        meaning="How far the prices reach below the Nash price and above the cartel's, as a share "
        "of the gap between those two.",
    )
    memory: int = option(
        1,
        low=0,
        high=1,
        whole=True,
        static=True,
        meaning="The number of past rounds whose prices make up the state.",
    )
    alpha: Array = option(0.15, low=0, high=1, meaning="The learning rate, α.")
    beta: Array = option(
        4e-6,
        low=0,
        high=1e3,
        meaning="In round t he tries a random price with the chance exp(−β·t).",
    )
    discount: Array = option(
        0.95, low=0, high=0.9999, meaning="What a profit in the next round is worth now, δ."
    )
    oligopoly: "Oligopoly"
    first_price: Real
    """The first wholesale price after the opening. Only `init` is told it."""
    forced_round: int
    """The round in which he must take his best one-round answer, or 0 if there is none."""


class Choices(NamedTuple):
    """The evenly spaced prices that a Q-learner chooses from in one round."""

    lowest: Real
    step: Real

    @classmethod
    def at(cls, params: QParams, wholesale_price: Real) -> "Choices":
        """Return the choices at a wholesale price."""
        market, curve = params.oligopoly, params.true_curve(())  # There are no features.
        nash = market.nash_price(curve, wholesale_price)
        gap = market.cartel_price(curve, wholesale_price) - nash
        step = (1 + 2 * params.margin) * gap / (params.prices - 1)
        return cls(*computed_once((nash - params.margin * gap, step)))

    def price(self, params: QParams, choice: Array) -> Array:
        """Return the price that has this index."""
        return jnp.clip(self.lowest + choice.astype(float) * self.step, 0.0, params.price_max)

    def nearest(self, params: QParams, price: Real) -> Array:
        """Return the index of the choice nearest to a rival's price, which may be no choice."""
        steps = (price - self.lowest) / jnp.where(jnp.abs(self.step) > TINY, self.step, 1.0)
        return jnp.clip(jnp.round(jnp.nan_to_num(steps)), 0, params.prices - 1).astype(jnp.int32)


class QState(NamedTuple):
    """All that a Q-learner keeps from one round to the next."""

    table: Array
    """The values of Q, one state's row after another. A round changes one entry in place."""
    played: tuple[Array, Array]
    """The place and the value of Q for the last round's state and choice."""
    choices: Choices
    """The prices that he chose from in the last round."""


def _state_count(prices: int, memory: int, retailers: int) -> int:
    return prices ** (memory * retailers)


def init(params: QParams) -> QState:
    """Start Q at each choice's mean profit against random rivals, over 1 − `discount`."""
    choices, profiles = Choices.at(params, params.first_price), _rival_choices(params)

    def add(total: Array, rivals: Array) -> tuple[Array, None]:
        rival_prices = [*choices.price(params, rivals)]
        return total + _profits(params, choices, params.first_price, rival_prices), None

    total, _ = lax.scan(add, jnp.zeros(params.prices), jnp.asarray(profiles))
    row = total / len(profiles) / (1 - params.discount)
    table = jnp.tile(row, _state_count(params.prices, params.memory, params.retailers))
    return QState(table, (jnp.int32(0), row[0]), choices)


def step(params: QParams, kept: QState, offer: Offer) -> tuple[QState, Answer]:
    """Learn from the last round, and choose this round's price. The order is left at 0."""
    count, (place, old) = params.prices, kept.played
    # The table is flat, so a state's row is `count` entries from `start`. It is read only once.
    start = computed_once(count * _state(params, kept, offer))
    row = computed_once(
        lax.dynamic_slice_in_dim(kept.table, start, count, allow_negative_indices=False)
    )

    target = offer.last.follower_reward + params.discount * reduce(jnp.maximum, row)
    new = computed_once(jnp.where(offer.turn > 1, old + params.alpha * (target - old), old))
    # If the state has not changed, `row` holds the old value of the entry that was just updated.
    is_changed = jnp.arange(count, dtype=jnp.int32) == place - start
    best = lax.argmax(jnp.where(is_changed, new, row), 0, jnp.int32)

    random, choices = offer.random, Choices.at(params, offer.wholesale_price)
    # The round has two independent random numbers. One decides whether to explore, and one where.
    explores = random.uniform(0) < jnp.exp(-params.beta * random.round.astype(float))
    choice = computed_once(jnp.where(explores, random.below(count, 1), best))
    if params.forced_round:

        def best_answer() -> Array:
            profits = _profits(params, choices, offer.wholesale_price, [*offer.rival_prices])
            return lax.argmax(profits, 0, jnp.int32)

        choice = in_one_round(random.round == params.forced_round, best_answer, choice)
    value = jnp.where(start + choice == place, new, look_up(row, choice))
    kept = QState(kept.table.at[place].set(new, **IN_BOUNDS), (start + choice, value), choices)
    return kept, Answer(choices.price(params, choice), jnp.zeros(()))


def _state(params: QParams, kept: QState, offer: Offer) -> Array:
    """Number the last round's choices, with his own first. The first state is random."""
    if not params.memory:
        return jnp.int32(0)
    state = kept.played[0] % params.prices  # His own choice is the place within its row.
    for price in offer.rival_prices:
        state = state * params.prices + kept.choices.nearest(params, price)
    return jnp.where(offer.turn > 1, state, offer.random.below(len(kept.table) // params.prices, 0))


def _profits(
    params: QParams, choices: Choices, wholesale_price: Real, rival_prices: Sequence[Real]
) -> Array:
    """Return the expected profit of each choice against some prices of the rivals."""

    def profit(choice: Array) -> Real:
        price = choices.price(params, choice)
        return params.oligopoly.profit(params.true_curve(()), wholesale_price, price, rival_prices)

    return jnp.asarray(jax.vmap(profit)(jnp.arange(params.prices)))


def _rival_choices(params: QParams) -> np.ndarray:
    """List every way in which the rivals can choose, or a fixed sample if there are too many."""
    rivals = params.retailers - 1
    if params.prices**rivals <= _MOST_PROFILES:
        return np.array([*itertools.product(range(params.prices), repeat=rivals)], np.int32)
    evenly = np.arange(_MOST_PROFILES - _MOST_PROFILES % params.prices) % params.prices
    return (
        np.random.default_rng(0).permuted(np.tile(evenly, (rivals, 1)), axis=1).T.astype(np.int32)
    )


def _table_size(options: Mapping[str, Any], retailers: int) -> int:
    return _state_count(options["prices"], options["memory"], retailers) * options["prices"]


Q_LEARNING = Follower(
    init,
    step,
    QParams,
    traits=Traits(
        chooses_only_price=True,
        is_private=True,
        pauses_itself=True,
        has_long_step=True,
        table_size=_table_size,
    ),
)
