"""Everything about a game that stays fixed while it is played."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from npg_jax.agents.hypotheses import LINE, hypothesis_for
from npg_jax.agents.opening import Opened
from npg_jax.agents.policies import Policy
from npg_jax.engine.machine import in_parallel
from npg_jax.engine.metrics import COUNTERS, Metric
from npg_jax.market.benchmark import Benchmark, LookedUp, Solved
from npg_jax.market.curves import Demand
from npg_jax.market.demand import Rule
from npg_jax.market.market import Market
from npg_jax.market.scenario import Scenario
from npg_jax.market.truth import MarketStructure, TrueMarket, identity

_LINES_PER_SOLVE, _CURVES_PER_SOLVE = 80, 4  # What keeps a solve's arrays to a few megabytes.


class GameStructure(NamedTuple):
    """What decides the compiled code. Games with equal rules share one kernel."""

    policy: Policy
    market: MarketStructure
    static: tuple[tuple[str, Any], ...]
    """The options that are compiled in."""
    metrics: tuple[tuple[str, Metric], ...]

    @classmethod
    def of(
        cls,
        policy: Policy,
        options: Mapping[str, Any],
        form: MarketStructure,
        metrics: Mapping[str, Metric],
    ) -> "GameStructure":
        static = [name for name, option in policy.options.items() if option.static]
        if not any(options[name] for name in policy.histories):
            static += policy.histories
        return cls(policy, form, tuple((n, options[n]) for n in static), tuple(metrics.items()))

    @property
    def metric_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.metrics)

    @property
    def counters(self) -> dict[str, Metric]:
        has_choke = hypothesis_for(self.market.demand) is LINE
        return COUNTERS if has_choke and "follower_regret" in self.metric_names else {}

    @property
    def summed(self) -> dict[str, Metric]:
        return {name: metric for name, metric in self.metrics if metric.cumulative} | self.counters

    @property
    def follower_rule(self) -> Rule:
        return self.policy.rule(dict(self.static))

    @property
    def acts_on_truth(self) -> bool:
        """Whether the round prices by the true curve, for the oracle or for earlier sales."""
        return self.policy.is_oracle or any(
            dict(self.static).get(name, 1) for name in self.policy.histories
        )


class GameValues(NamedTuple):
    """The numbers of one game."""

    scenario: Scenario
    options: Mapping[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Game:
    """A market and a policy, as a pytree. Its arrays are traced, so new values compile nothing."""

    structure: GameStructure = field(metadata={"static": True})
    truth: TrueMarket
    known: dict[str, Array]
    """What the scenario tells the players."""
    options: dict[str, Array]
    seed: tuple[Array, Array]

    @property
    def market(self) -> Market:
        form, truth = self.structure.market, self.truth
        model = form.model(truth.options, truth.prices)
        return Market(model, truth.curve, form.information, form.sources, truth.features)

    def benchmark(self, market: Market) -> Benchmark:
        """Of the round whose market this is."""
        tables, cost = self.truth.tables, market.curve.terms.cost
        if tables is None:
            return Solved(market.model, self.structure.follower_rule, market.curve)
        if not market.sources:
            return LookedUp(tables, cost)
        return LookedUp(tables, cost, jnp.exp(market.theta0 - self.truth.curve.theta0))

    @property
    def players(self) -> Opened:
        """Only the oracle is handed anything of `truth`."""
        policy, form = self.structure.policy, self.structure.market
        hypothesis = hypothesis_for(form.demand)
        terms = form.terms({key: x for key, x in self.known.items() if key in ("cost", "salvage")})
        known: dict[str, Any] = {
            "sigma": 0.0,
            "cost": 0.0,
            "salvage": 0.0,
            "grid_step": 0.0,
            "has_grid": form.has_grid,
            "feature_norm": None,
            **self.known,
        }
        known |= {"hypothesis": hypothesis, "demand": hypothesis.family, "terms": terms}
        if policy.is_oracle:
            known |= {"demand": self.market.model, "market": self.market.curve_at}
        return policy.players(known, form.information, self.options | dict(self.structure.static))


def stack_games(structure: GameStructure, settings: Sequence[GameValues], seed: int) -> Game:
    """The games of these settings along a first axis, as NumPy arrays in JAX's precision."""
    scenarios, count = [setting.scenario for setting in settings], len(settings)
    game = Game(
        structure=structure,
        truth=_solve(structure, scenarios),
        known=_stacked(
            [
                scenario.known | structure.market.terms(scenario.payments).payments
                for scenario in scenarios
            ]
        ),
        options={
            name: _stacked([s.options[name] for s in settings], np.int32 if option.whole else float)
            for name, option in structure.policy.options.items()
            if name not in dict(structure.static)
        },
        seed=(_stacked([seed >> 32] * count, "u4"), _stacked([seed % 2**32] * count, "u4")),
    )
    return jax.tree.map(lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), game)


def one_game(structure: GameStructure, setting: GameValues, seed: int = 0) -> Game:
    return jax.tree.map(lambda values: values[0], stack_games(structure, [setting], seed))


def traced_game(
    structure: GameStructure,
    checked: GameValues,
    actual: GameValues,
    seed: int | Array,
    is_market_traced: bool,
) -> Game:
    """One game as JAX arrays. `checked` has stand-ins for what is traced in `actual`."""
    scenario, options = actual
    # A history's length is compiled in, since JAX cannot differentiate a loop of unknown length.
    if is_market_traced or any(map(is_traced, [*scenario.keys.values(), *options.values()])):
        lengths = {n: options[n] for n in structure.policy.histories if not is_traced(options[n])}
        structure = structure._replace(static=tuple((dict(structure.static) | lengths).items()))
    truth = (
        structure.market.unsolved(scenario)
        if is_market_traced
        else one_game(structure, checked).truth
    )
    return Game(
        structure=structure,
        truth=jax.tree.map(jnp.asarray, truth),
        known={
            name: jnp.asarray(x, float)
            for name, x in {
                **scenario.known,
                **structure.market.terms(scenario.payments).payments,
            }.items()
        },
        options={
            name: jnp.asarray(options[name], jnp.int32 if option.whole else float)
            for name, option in structure.policy.options.items()
            if name not in dict(structure.static)
        },
        seed=_seed_words(seed),
    )


def is_traced(value: object) -> bool:
    """Whether this is a value of an enclosing `jit`, `grad` or `vmap`."""
    return isinstance(value, jax.core.Tracer)


def _seed_words(seed: int | Array) -> tuple[Array, Array]:
    """The high and the low 32 bits of a seed."""
    if isinstance(seed, int):
        return jnp.uint32(seed >> 32), jnp.uint32(seed % 2**32)
    high = seed >> 32 if seed.dtype.itemsize > 4 else 0 * seed
    return high.astype(jnp.uint32), seed.astype(jnp.uint32)


def _stacked(trees: Sequence[Any], dtype: Any = float) -> Any:
    return jax.tree.map(lambda *values: np.array(values, dtype), *trees)


def _solve(structure: GameStructure, scenarios: Sequence[Scenario]) -> TrueMarket:
    """Each market is solved once, however many of the scenarios share it."""
    distinct = list({identity(scenario): scenario for scenario in scenarios}.values())
    places = {identity(scenario): place for place, scenario in enumerate(distinct)}
    most = _CURVES_PER_SOLVE if isinstance(structure.market.demand, Demand) else _LINES_PER_SOLVE
    rule = structure.follower_rule
    solved = in_parallel(
        lambda start: structure.market.solve(
            distinct[start : start + most], rule, structure.acts_on_truth
        ),
        range(0, len(distinct), most),
    )
    rows = [places[identity(scenario)] for scenario in scenarios]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[rows], *solved)
