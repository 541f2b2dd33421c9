"""Who learns from what: one estimate that both players share, or one each (section 3.5)."""

from types import SimpleNamespace
from typing import Any, NamedTuple

from jax import lax

from npg_jax.agents import beliefs, estimator
from npg_jax.agents.estimator import Sample
from npg_jax.agents.parts import Evidence, Outlook, Params, Trade
from npg_jax.engine.game import Game
from npg_jax.numerics.arrays import Array
from npg_jax.numerics.draws import Draws, Stream

FOLLOWER, LEADER = 0, -1
"""Indices into the learners. They are the same one unless information is unequal."""


class Learner(NamedTuple):
    sample: Sample
    belief: Any


def _own_params(game: Game) -> list[Params]:
    shared = vars(game.params)
    if not game.rules.policy.unequal:
        return [SimpleNamespace(**shared, history=0)]
    return [
        SimpleNamespace(**shared | {key: shared[f"{player}_{key}"] for key in ("kappa", "history")})
        for player in ("follower", "leader")
    ]


def _earlier_observations(game: Game, params: Params, trial: Array) -> Sample:
    """Sales of a retailer who knew the market, at random wholesale prices below the choke price.

    Both players read from the same sequence, so the shorter history is a part of the longer.
    """
    if not game.rules.policy.unequal:
        return estimator.empty()

    def observe(index: Array, sample: Sample) -> Sample:
        draws, market = Draws(game.seed, trial, index, Stream.HISTORY), game.market
        price = params.demand.riskless_price(market, draws.uniform(0) * market.choke_price)
        signal = params.demand.signal(market, price, draws.normal(1))
        return estimator.settle(estimator.observe(sample, price, signal, True), params.ridge)

    return lax.fori_loop(0 * params.history, params.history, observe, estimator.empty())


def init(game: Game, trial: Array) -> tuple[Learner, ...]:
    return tuple(
        Learner(_earlier_observations(game, params, trial), game.rules.policy.belief.init(params))
        for params in _own_params(game)
    )


def believe(
    game: Game, learners: tuple[Learner, ...], t: Array, last: Trade, random: Draws
) -> tuple[list[Learner], list[Outlook]]:
    """Estimate θ, and form this round's outlook from it."""
    stepped, outlooks = [], []
    for params, learner in zip(_own_params(game), learners, strict=True):
        estimate = estimator.estimate(learner.sample, params.ridge)
        evidence = Evidence(t + params.history, estimate, last, random)
        belief, outlook = game.rules.policy.belief.step(params, learner.belief, evidence)
        if not isinstance(outlook, Outlook):
            outlook = beliefs.certain(params, estimate, *outlook)
        stepped.append(learner._replace(belief=belief))
        outlooks.append(outlook)
    return stepped, outlooks


def observe(
    game: Game, learner: Learner, outlook: Outlook, trade: Trade, noise: Array, is_opening: Array
) -> Learner:
    """Let the round into the estimate, unless its price seems to be above the choke price.

    There demand is off the line, and one such point would bias the fit for good. The rule does
    not look at demand, so it adds no selection bias.
    """
    demand, (curve, region), price = game.rules.demand, outlook, trade.retail_price
    on_the_line = demand.is_informative(*region[:2], curve, trade.wholesale_price, price)
    signal = demand.signal(game.market, price, noise)
    sample = estimator.observe(learner.sample, price, signal, is_opening | on_the_line)
    return learner._replace(sample=sample)
