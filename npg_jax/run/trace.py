"""One trial of a sweep, round by round."""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from npg_jax.agents.parts import BelievedDemand
from npg_jax.agents.players import Beliefs
from npg_jax.agents.regions import Ellipse
from npg_jax.config import values
from npg_jax.config.study import Cell, Study
from npg_jax.engine.devices import Devices
from npg_jax.engine.game import Game, stack_games
from npg_jax.engine.kernel import kernel
from npg_jax.engine.metrics import Round
from npg_jax.engine.round import State, measure, review
from npg_jax.errors import InputError, suggest
from npg_jax.numerics.arrays import Real
from npg_jax.run.jobs import VECTOR
from npg_jax.run.worker import cause_of_failure
from npg_jax.store.names import BELIEF_COLUMNS

_ROUNDS_PER_CALL = 1024
_PLAY = ("wholesale_price", "retail_price", "order", "demand")


def find_cell(study: Study, scenario: str | None, policy: str | None) -> Cell:
    """The cell with these names. A name can be left out where there is only one."""
    for name, points in study.axes.items():
        if len(points) > 1:
            raise InputError(
                f"{name} is swept. Choose a value, as in --set grid.{name}={points[0]}."
            )
    chosen = []
    for role, given in (("scenario", scenario), ("policy", policy)):
        names = study.coordinates[role]
        if given is None and len(names) > 1:
            raise InputError(f"Give --{role}. {suggest('', names)}")
        wanted = values.name(given) if given else names[0]
        alike = [name for name in names if name.casefold() == wanted.casefold()]
        if wanted not in names and len(alike) != 1:
            raise InputError(f"--{role}: the config has no {wanted!r}. {suggest(wanted, names)}")
        chosen.append(wanted if wanted in names else alike[0])
    return next(cell for cell in study.cells if [cell.scenario, cell.policy] == chosen)


def _belief_columns(outlook: BelievedDemand, prefix: str = "") -> dict[str, Real]:
    curve, region = outlook
    ellipse = region[3:] if isinstance(region, Ellipse) else ()
    numbers = (*region[:3], curve.theta0, curve.theta1, curve.choke_price, *ellipse)
    return {prefix + name: x for name, x in zip(BELIEF_COLUMNS, numbers, strict=False)}


def _market_columns(game: Game, state: State, played: Round) -> dict[str, Real]:
    """What only some markets have. Features and their effects are in the user's units."""
    market, learner = played.market, game.players.players.learners[0]
    columns: dict[str, Real] = {}
    if not market.information.sees_demand:
        columns["sales"] = played.trade.sales
    if not market.information.knows_sigma:
        columns["sigma_hat"] = played.belief.sigma
    if (norm := getattr(played.confidence_set, "feature_norm", None)) is not None:
        columns["ball_height"] = norm
    effects = learner.estimator.coefficients(state.players.memory.knowledge[0].sample)[1:-1]
    for index, ((name, *_), numbers) in enumerate(
        zip(market.sources, market.features, strict=True)
    ):
        columns[f"feature_{name}"] = numbers.centre + numbers.unit * played.features[index]
        if effects:
            columns[f"effect_{name}"] = effects[index] / numbers.unit
    return columns


def _record(game: Game, state: State, outlooks: Beliefs, t: Array) -> dict[str, Real]:
    played = review(game, state, outlooks, t)
    columns = {name: getattr(played.trade, name) for name in _PLAY}
    columns |= _belief_columns(outlooks.follower) | _market_columns(game, state, played)
    if outlooks.leader_alone:
        columns |= _belief_columns(outlooks.leader_alone, "leader_")
    columns["opening"] = played.is_opening
    return columns | measure(game, state, outlooks, t)


def trace(
    study: Study, cell: Cell, trial: int, devices: Devices
) -> Iterator[dict[str, np.ndarray]]:
    """The trial's columns, a stretch of rounds at a time. It runs the sweep's own kernel."""
    config, devices = study.config, devices.at_most(1)
    if not 0 <= trial < config.trials:
        raise InputError(f"--trial must be from 0 to {config.trials - 1}, not {trial}.")
    beliefs = [prefix + name for prefix in ("", "leader_") for name in BELIEF_COLUMNS]
    names = [source.name for source in cell.structure.market.sources]
    features = [f"{prefix}_{name}" for prefix in ("feature", "effect") for name in names]
    order = [
        *_PLAY,
        "sales",
        *beliefs,
        "sigma_hat",
        "ball_height",
        *features,
        "opening",
        *cell.structure.metric_names,
    ]
    engine, precise = kernel(devices, cell.structure, _record), config.precision == "float64"
    with jax.enable_x64(precise):
        games = devices.deal(stack_games(cell.structure, [cell.values], config.seed))
        states = engine.init(games, devices.deal(np.full((1, VECTOR), trial, np.uint32)))
    counts = np.ones(1, np.int32)
    for played in range(0, config.horizon, _ROUNDS_PER_CALL):
        stops = np.arange(played + 1, played + _ROUNDS_PER_CALL + 1, dtype=np.int32)
        rounds = stops[stops <= config.horizon]
        with jax.enable_x64(precise):
            states, records = engine.advance(games, states, counts, np.int32(played), stops, None)
        recorded = dict(zip(records.columns, devices.fetch(records.values)[..., 0, 0], strict=True))
        columns = {name: recorded[name][: len(rounds)] for name in order if name in recorded}
        is_bad = ~np.isfinite(list(columns.values()))
        if is_bad.any():
            first = is_bad.any(axis=0).argmax()
            names = np.array(list(columns))[is_bad[:, first]].tolist()
            when = f"in round {rounds[first]} of trial {trial}"
            raise InputError(cause_of_failure(study, cell, names, when, overflowed=False))
        yield {"round": rounds, **columns, "opening": columns["opening"].astype(int)}
