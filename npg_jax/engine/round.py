"""One round of one trial."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from npg_jax.agents import estimator
from npg_jax.agents.openings import Ladder
from npg_jax.agents.parts import Outlook, SelfPausingLeader, Trade, View
from npg_jax.engine import learners, metrics
from npg_jax.engine.game import Game
from npg_jax.engine.learners import FOLLOWER, LEADER, Learner
from npg_jax.names import REGRETS
from npg_jax.numerics.arrays import Array, once
from npg_jax.numerics.draws import Draws, Stream
from npg_jax.numerics.sums import SETTLE_EVERY, Sum


class State(NamedTuple):
    trial: Array
    learners: tuple[Learner, ...]
    ladder: Ladder
    leader: Any
    last: Trade
    regrets: tuple[Sum, ...]


def init_state(game: Game, trial: Array) -> State:
    """The state before round 1 of the trial with this index."""
    policy, trial = game.rules.policy, jnp.asarray(trial).astype(jnp.uint32)
    return State(
        trial=trial,
        learners=learners.init(game, trial),
        ladder=policy.opening.init(game.params),
        leader=policy.leader.init(game.params),
        last=Trade(*jnp.zeros(4)),
        regrets=tuple(Sum.zero() for _ in REGRETS),
    )


def play(game: Game, state: State, t: Array) -> tuple[State, list[Outlook]]:
    """Round `t`. With LNPG's parts this is Algorithm 1."""
    policy, params, ladder, last = game.rules.policy, game.params, state.ladder, state.last
    random = partial(Draws, game.seed, state.trial, t)
    respond = partial(policy.follower.respond, params, random(Stream.FOLLOWER))

    # Estimate θ, and choose a curve to act on.
    minds, outlooks = learners.believe(game, state.learners, t, last, random(Stream.BELIEF))

    # The leader posts a wholesale price. While the opening lasts, its ladder overrules her.
    turn = jnp.where(ladder.is_open, 0, t - ladder.ended)
    anticipate = partial(respond, outlooks[LEADER])
    view = View(turn, last, ladder.price, outlooks[LEADER].curve, anticipate, random(Stream.LEADER))
    leader, wholesale_price = policy.leader.step(params, state.leader, view)
    wholesale_price = once(jnp.where(ladder.is_open, ladder.price / 2, wholesale_price))
    if not isinstance(policy.leader, SelfPausingLeader):
        leader = select(ladder.is_open, state.leader, leader)

    # The follower answers, or in the opening takes the ladder's price and orders the last demand.
    *answer, curve = respond(outlooks[FOLLOWER], wholesale_price)
    price, order = select(ladder.is_open, [ladder.price, jnp.maximum(last.demand, 0.0)], answer)
    outlooks[FOLLOWER] = outlooks[FOLLOWER]._replace(curve=curve)

    # Demand is drawn, and both learn from it.
    noise = random(Stream.DEMAND).normal()
    trade = Trade(wholesale_price, price, order, params.demand.at_noise(game.market, price, noise))
    observe = partial(learners.observe, game, trade=trade, noise=noise, is_opening=ladder.is_open)
    minds = list(map(observe, minds, outlooks))
    estimate = estimator.estimate(minds[FOLLOWER].sample, params.ridge)
    return State(
        trial=state.trial,
        learners=tuple(minds),
        ladder=policy.opening.climb(params, ladder, t, trade.demand, estimate),
        leader=leader,
        last=trade,
        regrets=tuple(map(Sum.add, state.regrets, metrics.round_regrets(game, trade))),
    ), outlooks


def settle(game: Game, state: State, t: Array) -> State:
    """Tidy the running sums, if round `t` is due for it. No value changes but by rounding."""
    tidy = (
        tuple(
            learner._replace(sample=estimator.settle(learner.sample, game.params.ridge))
            for learner in state.learners
        ),
        tuple(regret.fold() for regret in state.regrets),
    )
    minds, regrets = select(t % SETTLE_EVERY == 0, tidy, (state.learners, state.regrets))
    return state._replace(learners=minds, regrets=regrets)


def play_round(game: Game, state: State, t: Array) -> tuple[State, dict[str, Array]]:
    """Play round `t`, counted from 1. Returns the next state, and the round's metrics and demand.

    It is pure, and `functools.partial(play_round, game)` is a step for `jax.lax.scan`.
    """
    t = jnp.asarray(t).astype(jnp.int32)
    state, outlooks = play(game, state, t)
    state = settle(game, state, t)
    measured = metrics.measure(game, state.last, state.regrets, outlooks)
    return state, {**measured, "demand": state.last.demand}


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)
