"""One trial of a cell, round by round, for `npg trace` and `npg_jax.trace`.

The trial runs through the same compiled scan as a sweep, so its numbers are exactly the sweep's.
It records every round, and the players' beliefs as well as the metrics, but takes no statistics.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from npg_jax.agents.parts import BelievedDemand, Ellipse
from npg_jax.agents.players import Beliefs
from npg_jax.config.game_study import GameCell, GameStudy
from npg_jax.engine.competition import CompetitionRules
from npg_jax.engine.devices import Devices
from npg_jax.engine.game import Game
from npg_jax.engine.metrics import Round
from npg_jax.engine.newsvendor_rules import NewsvendorRules
from npg_jax.engine.round import State, measure, review
from npg_jax.errors import InputError
from npg_jax.numerics.arrays import Real
from npg_jax.run.batch import play_row
from npg_jax.run.worker import cause_of_failure
from npg_jax.store.names import BELIEF_COLUMNS, TRUTH_COLUMNS

_ROUNDS_PER_CALL = 1024
_TRADE_COLUMNS = ("wholesale_price", "retail_price", "order", "demand")
_OF_OWN_TRADE = ("retail_price", "order", "demand", "follower_reward")
_RETAILER_COLUMNS = (*_OF_OWN_TRADE, *BELIEF_COLUMNS, "sigma_hat")


def trace(
    study: GameStudy, cell: GameCell, trial: int, devices: Devices
) -> Iterator[dict[str, np.ndarray]]:
    """Play one trial of a cell, and yield its columns about a thousand rounds at a time.

    Raises:
        InputError: If the study has no such trial, or the trial meets a NaN or an infinity. The
            rounds up to and including that one are yielded first.
    """
    config = study.config
    if not 0 <= trial < config.trials:
        mend = " Raise `trials` as the sweep did, for example with --set." if trial > 0 else ""
        raise InputError(f"--trial must be from 0 to {config.trials - 1}, not {trial}.{mend}")
    order = _column_order(cell)
    starts = range(1, config.horizon + 1, _ROUNDS_PER_CALL)
    calls = (np.arange(start, start + _ROUNDS_PER_CALL, dtype=np.int32) for start in starts)
    kind = _TracedCompetition if isinstance(cell.rules, CompetitionRules) else _TracedRules
    records = play_row(devices, study, cell, np.array([trial]), calls, kind(cell.structure))
    for start, recorded in zip(starts, records, strict=True):
        rounds = np.arange(start, min(start + _ROUNDS_PER_CALL, config.horizon + 1), dtype=np.int32)
        columns = {name: recorded[name][: len(rounds), 0] for name in order if name in recorded}
        is_bad = ~np.isfinite(list(columns.values()))
        table = {"round": rounds, **columns, "opening": columns["opening"].astype(int)}
        if is_bad.any():
            first = is_bad.any(axis=0).argmax()
            yield {name: column[: first + 1] for name, column in table.items()}
            names = np.array(list(columns))[is_bad[:, first]].tolist()
            when = f"in round {rounds[first]} of trial {trial}"
            cause = cause_of_failure(study, cell, names, when, overflowed=False)
            earlier = f" With a horizon of {rounds[first] - 1} the trace ends before that round."
            raise InputError(cause + earlier if rounds[first] > 1 else cause)
        yield table


def _column_order(cell: GameCell) -> list[str]:
    """Every column that the cell's trace might have, in the order in which they are shown."""
    beliefs = [prefix + name for prefix in ("", "leader_") for name in BELIEF_COLUMNS]
    if cell.structure.market.variation:
        after = beliefs.index("choke_price_bar") + 1
        beliefs[after:after] = TRUTH_COLUMNS
    feature_structures = cell.structure.market.feature_structures
    features = [
        f"{kind}_{source.name}" for kind in ("feature", "effect") for source in feature_structures
    ]
    learnt = [*beliefs, "sigma_hat", "ball_height", *features]
    stock = ["available", "stock"] if cell.structure.market.has_stock else []
    retailers = range(1, cell.structure.market.retailers + 1)
    of_each = [f"{name}_{number}" for number in retailers for name in _RETAILER_COLUMNS]
    usual = [*_TRADE_COLUMNS, "sales", *stock, *learnt, "opening", *cell.structure.metric_names]
    return [*dict.fromkeys([*usual, *of_each])]


def _belief_columns(belief: BelievedDemand, prefix: str = "") -> dict[str, Real]:
    """A player's estimate, confidence set and optimistic curve, by `BELIEF_COLUMNS`."""
    curve, region = belief
    ellipse = region[3:] if isinstance(region, Ellipse) else ()
    numbers = (*region[:3], curve.theta0, curve.theta1, curve.choke_price, *ellipse)
    return {prefix + name: x for name, x in zip(BELIEF_COLUMNS, numbers, strict=False)}


def _market_columns(game: Game, state: State, played: Round) -> dict[str, Real]:
    """The columns that only some markets have. Features and effects are in the user's units."""
    market, learner = played.market, game.players.learners[0]
    columns: dict[str, Real] = {}
    if game.variation:
        truth = (market.choke_price, market.theta0, market.theta1, market.sigma)
        columns |= zip(TRUTH_COLUMNS, truth, strict=True)
    if game.terms.has_stock or not market.information.sees_demand:
        columns["sales"] = played.trade.sales
    if game.terms.has_stock:
        columns |= {"available": played.trade.available, "stock": played.trade.stock_after}
    if not market.information.knows_sigma:
        columns["sigma_hat"] = played.belief.sigma
    if (norm := getattr(played.confidence_set, "feature_norm", None)) is not None:
        columns["ball_height"] = norm
    fit = learner.estimator.fit(state.players.learners[0].estimator, list(played.features))
    effects = fit.theta[1:-1]
    for index, numbers in enumerate(market.features):
        name = market.feature_structures[index].name
        columns[f"feature_{name}"] = numbers.centre + numbers.unit * played.features[index]
        if effects:
            columns[f"effect_{name}"] = effects[index] / numbers.unit
    return columns


@dataclass(frozen=True)
class _TracedRules(NewsvendorRules):
    """The rules of a cell, which measure all the columns of a trace."""

    def measure(self, game: Game, state: State, played: Beliefs, t: Array) -> dict[str, Real]:
        """Return the trade, the beliefs and the metrics of one round."""
        shown = review(game, state, played, t)
        columns = {name: getattr(shown.trade, name) for name in _TRADE_COLUMNS}
        columns |= _belief_columns(played.follower) | _market_columns(game, state, shown)
        if played.leader_alone:
            columns |= _belief_columns(played.leader_alone, "leader_")
        columns["opening"] = shown.is_opening
        return columns | measure(game, state, played, t)


@dataclass(frozen=True)
class _TracedCompetition(_TracedRules, CompetitionRules):
    """The same for several retailers, whose own columns end with their numbers, from 1."""

    def measure(self, game: Game, state: State, played: Any, t: Array) -> dict[str, Real]:
        """Return the usual columns, in which the belief is the first retailer's, and each one's."""
        columns: dict[str, Real] = {}
        for number, (own, believed) in enumerate(
            zip(state.retailers, played.retailers, strict=True), 1
        ):
            his = {name: getattr(own.last, name) for name in _OF_OWN_TRADE} | _belief_columns(
                believed
            )
            if not game.structure.market.information.knows_sigma:
                his["sigma_hat"] = believed.curve.sigma
            columns |= {f"{name}_{number}": value for name, value in his.items()}
        return columns | super().measure(game, state, played, t)
