"""A game: the market and the policy of one cell, which stay fixed while it is played.

A cell is split in two. Its `GameStructure` decides what code is compiled, and its `GameValues` are
numbers. A `Game` holds those numbers as arrays, so cells of one structure share compiled code.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from npg_jax.agents import lnpg
from npg_jax.agents.competitor import Competitor
from npg_jax.agents.offers import best_of_menu
from npg_jax.agents.parts import Follower, HasOptions
from npg_jax.agents.players import Players
from npg_jax.agents.policies import Policy, built_in_parts
from npg_jax.engine.compiling import UNOPTIMISED, known_options
from npg_jax.engine.machine import in_parallel
from npg_jax.engine.measuring import Metric, OfRound, Tally
from npg_jax.engine.metrics import ABOVE_CHOKE, BUILT_IN, COUNTERS
from npg_jax.engine.rules import SUMMED_PROFIT
from npg_jax.market import newsvendor
from npg_jax.market.benchmark import Benchmark, OfferBenchmark, SolvedBenchmark, TabulatedBenchmark
from npg_jax.market.curves import DEMANDS, Demand
from npg_jax.market.demand import DemandModel, Rule
from npg_jax.market.families import EXPONENTIAL, LINEAR, fitted_family
from npg_jax.market.market import Context, Market
from npg_jax.market.moving import MarketState, Variation
from npg_jax.market.noise import is_additive
from npg_jax.market.oligopoly import AtOnePrice, LinearOligopoly, Oligopoly
from npg_jax.market.scenario import PAYMENTS, Scenario
from npg_jax.market.terms import Menu, Terms
from npg_jax.market.truth import MarketStructure, TrueMarket, in_chunks
from npg_jax.numerics.arrays import Real, computed_once
from npg_jax.numerics.draws import RoundId
from npg_jax.numerics.jax_internals import outside_any_trace

_LINES_PER_SOLVE, _CURVES_PER_SOLVE = 80, 4  # These keep a solve's arrays to a few megabytes.
_SAMPLED_ROUNDS = 2048  # The draws of the features over which the best offer's profit is averaged.


class GameStructure(NamedTuple):
    """The part of a cell that decides the compiled code."""

    policy: Policy
    market: MarketStructure
    static: tuple[tuple[str, object], ...]
    """The names and values of the policy's options that are compiled in."""
    metrics: tuple[tuple[str, Metric], ...]
    warmup: int = 0
    """The number of first rounds that every sum leaves out."""

    @classmethod
    def of(
        cls,
        policy: Policy,
        options: Mapping[str, object],
        market: MarketStructure,
        metrics: Mapping[str, Metric],
        warmup: int,
    ) -> "GameStructure":
        """Return the structure of a cell. An option that is switched off is not compiled in."""
        static = [name for name, option in policy.options.items() if option.static]
        if not any(options[name] for name in policy.histories):
            static += policy.histories
        static += policy.switched_off(options)
        compiled_in = tuple((name, options[name]) for name in static)
        return cls(policy, market, compiled_in, tuple(metrics.items()), warmup)

    @property
    def name(self) -> str | None:
        """Text that tells this structure from all others, or None if it holds a user's code."""
        parts = {role: x for role, x in vars(self.policy).items() if isinstance(x, HasOptions)}
        names = [_name_in(built_in_parts(role), part) for role, part in parts.items()]
        names.append(_name_in(DEMANDS, self.market.demand))
        names += [_name_in(BUILT_IN, metric) for _, metric in self.metrics]
        if self.market.variation and self.market.variation.has_own_code:
            return None
        # The objects' own text has the other fields, but it does not tell all functions apart.
        return re.sub(r" at 0x\w+", "", repr([names, self])) if all(names) else None

    @property
    def metric_names(self) -> tuple[str, ...]:
        """The names of the metrics that are recorded."""
        return tuple(name for name, _ in self.metrics)

    @property
    def counters(self) -> dict[str, OfRound]:
        """The sums that a sweep needs beside the metrics."""
        can_overprice = self.market.demand is not EXPONENTIAL and not self.market.has_fixed_price
        is_kept = {
            ABOVE_CHOKE: can_overprice and "follower_regret" in self.metric_names,
            SUMMED_PROFIT: bool(self.market.variation),
        }
        return {name: counter for name, counter in COUNTERS.items() if is_kept[name]}

    @property
    def tally(self) -> Tally:
        """What sums the metrics and the counters over the rounds."""
        return Tally(dict(self.metrics), self.counters)

    @property
    def follower_rule(self) -> Rule:
        """The rule of the retailer whose equilibrium regret is measured against."""
        return self.policy.rule(dict(self.static))

    @property
    def anticipates_other(self) -> bool:
        """Whether the supplier's regret is measured against a cautious or a user's retailer."""
        options = dict(self.static)  # It holds every option that is switched off.
        return self.policy.choice("anticipate", options) and self.policy.has_other_retailer(options)

    @property
    def searches_benchmark(self) -> bool:
        """Whether G* is the profit of the supplier's best offer, as `Game.best_offer` finds it."""
        return self.anticipates_other or self.market.contracts > 1

    @property
    def competes(self) -> bool:
        """Whether each of several retailers allows for his rivals' prices."""
        can = self.market.demand is LINEAR or self.policy.belief.traits.is_told_truth
        return can and self.policy.choice("rivals", dict(self.static)) != "ignore"

    @property
    def forced_round(self) -> int:
        """The round in which the first of several retailers must deviate, or 0 if there is none."""
        return self.policy.choice("deviate_at", dict(self.static)) * (self.market.retailers > 1)

    @property
    def acts_on_truth(self) -> bool:
        """Whether a player, a history or the benchmark sets prices by the true curve in a round."""
        static, policy = dict(self.static), self.policy
        is_told = policy.belief.traits.is_told_truth or static.get("informed_follower", False)
        has_history = any(static.get(name, 1) for name in policy.histories)
        return bool(is_told) or has_history or self.anticipates_other


def _name_in(built_in: Mapping[str, object], wanted: object) -> str | None:
    return next((name for name, each in built_in.items() if each is wanted), None)


class GameValues(NamedTuple):
    """The numbers of one cell: its scenario, and the value of each of its policy's options."""

    scenario: Scenario
    options: Mapping[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Game:
    """A market and a policy, as a pytree. Its arrays are traced, so new values compile nothing."""

    structure: GameStructure = field(metadata={"static": True})
    truth: TrueMarket
    known: Mapping[str, Any]
    """The numbers that the scenario tells the players."""
    terms: Terms
    options: Mapping[str, Real]
    """The policy's options that are not compiled in."""
    seed: tuple[Array, Array]
    """The high and the low 32 bits of the seed."""

    def __deepcopy__(self, memo: object) -> "Game":
        return self  # The engine knows a built-in part by its identity, which a copy would lose.

    @property
    def variation(self) -> Variation | None:
        """The scenario's priors and drift, or None if it has neither."""
        structure, values = self.structure.market.variation, self.truth.variation
        return Variation(structure, values) if structure and values else None

    def in_market(self, state: MarketState | None) -> "Game":
        """Return the game in the market that a trial has drawn, and that its drift has moved."""
        if not (state and (variation := self.variation)):
            return self
        kind = self.structure.market
        family = fitted_family(kind.demand)
        curve = variation.curve(state, family, self.truth.curve)
        if variation.structure.has_own_code and not kind.has_fixed_price:
            # Only a sample of a user's drift was checked. A NaN makes the sweep fail the cell.
            price_max, cost = self.known["price_max"], self.terms.cost
            narrowest = 0.0 if kind.feature_structures else (price_max - cost) / 101
            is_low = family.price_span(curve.choke_price, cost) < narrowest
            is_high = curve.choke_price > 1.001 * family.highest_choke_price(price_max, cost)
            curve = curve._replace(theta0=jnp.where(is_low | is_high, jnp.nan, curve.theta0))
        known = {**self.known, "sigma": curve.sigma} if kind.information.knows_sigma else self.known
        return replace(self, truth=self.truth._replace(curve=curve), known=known)

    def with_parts(self, **parts: object) -> "Game":
        """Return the game in which these parts, by role, replace the policy's own."""
        policy = replace(self.structure.policy, **parts)  # type: ignore[arg-type]
        return replace(self, structure=self.structure._replace(policy=policy))

    def with_contract(self, contract: Array | None) -> "Game":
        """Return the game on the terms of one contract of its menu, or as it is for None."""
        if contract is None or self.structure.market.contracts == 1:
            return self
        terms, known = self.known["menu"].terms(self.terms, contract), dict(self.known)
        if "grid_step" in known:  # The grid is evenly spaced in the effective price.
            known["grid_step"] = terms.wholesale_price(
                self.terms.effective_price(known["grid_step"])
            )
        truth = self.truth._replace(curve=self.truth.curve._replace(terms=terms))
        return replace(self, truth=truth, known=known, terms=terms)

    @property
    def market(self) -> Market:
        """The true market, before any round's features are drawn."""
        kind, truth = self.structure.market, self.truth
        model = kind.model(truth)
        return Market(model, truth.curve, kind.information, kind.feature_structures, truth.features)

    def benchmark(self, market: Market, now: Context) -> Benchmark:
        """Return the benchmark of the round whose market and context `Market.reveal` gave."""
        usual = self._usual_benchmark(market)
        if not self.structure.searches_benchmark:
            return usual
        *_, best = self.truth.best_offer or self.best_offer(now)
        return OfferBenchmark(usual, best, self.players.informed_forecast(now).profit)

    def best_offer(self, now: Context, is_thorough: bool = False) -> tuple[Real, Array, Real]:
        """Return the price, contract and profit of the best offer if both firms knew the market."""

        def best_under(contract: Array) -> tuple[Real, Real]:
            forecast = self.with_contract(contract).players.informed_forecast(now)
            if self.structure.anticipates_other:
                return forecast.scanned_price() if is_thorough else forecast.best_price(False)
            rule = self.structure.follower_rule
            price = computed_once(forecast.params.demand.wholesale_price(forecast.curve, rule))
            return price, forecast.profit(price)

        price, contract, profit = best_of_menu(self.structure.market.contracts, best_under)
        return price, contract, jnp.maximum(profit, 0.0)

    def _usual_benchmark(self, market: Market) -> Benchmark:
        """Return the benchmark against a built-in retailer, under this game's one contract."""
        tables, terms = self.truth.tables, market.curve.terms
        solved = market.model, self.structure.follower_rule, market.curve
        if tables is None:
            return SolvedBenchmark.of(*solved)
        benchmark = TabulatedBenchmark(tables, terms, partial(newsvendor.leader_profit, *solved))
        if not market.feature_structures:
            return benchmark
        return benchmark._replace(scale=jnp.exp(market.theta0 - self.truth.curve.theta0))

    @property
    def oligopoly(self) -> Oligopoly:
        """How several retailers truly divide the market."""
        return self.structure.market.oligopoly(self.truth.options)

    @property
    def players(self) -> Players:
        """The policy's players. Among several retailers, only the supplier's moves are used.

        She then expects the retailers' total order, at the Nash price if they compete. If they
        ignore one another, she expects the answer of the paper's one retailer.
        """
        family = fitted_family(self.structure.market.demand)
        if self.structure.market.retailers == 1:
            (follower,) = self.structure.policy.followers()
            return self._players(follower, family, {"demand": self.market.model})
        if self.structure.competes:
            assumed, true = map(AtOnePrice.of_all, (self._assumed_oligopoly, self.oligopoly))
            return self._players(lnpg.MYOPIC, assumed, {"demand": true})
        alone = AtOnePrice(self.oligopoly, share=1.0, spread=1.0, competes=False)
        return self._players(lnpg.MYOPIC, family, {"demand": alone})

    def competitors(self, first_price: Real = 0.0) -> list[Competitor]:
        """Return each of several retailers. Their `init` needs the first wholesale price."""
        structure, competes = self.structure, self.structure.competes
        assumed, true = (
            AtOnePrice.of_one(x, competes) for x in (self._assumed_oligopoly, self.oligopoly)
        )
        truth = {"demand": true, "oligopoly": self.oligopoly, "first_price": first_price}
        forced = [structure.forced_round] + [0] * (structure.market.retailers - 1)
        return [
            Competitor.of(self._players(follower, assumed, truth | {"forced_round": t}), competes)
            for follower, t in zip(structure.policy.followers(len(forced)), forced, strict=True)
        ]

    @property
    def _assumed_oligopoly(self) -> Oligopoly:
        """How the learners take several retailers to divide the market. They always fit a line."""
        return LinearOligopoly(self.structure.market.retailers, self.known["substitution"])

    def _players(self, follower: Follower, demand: DemandModel, truth: dict[str, Any]) -> Players:
        """Build players who act by the model `demand`, unless they are told the `truth`."""
        policy, kind = self.structure.policy, self.structure.market
        family = fitted_family(kind.demand)
        known: dict[str, object] = {
            "sigma": 0.0,
            "grid_step": 0.0,
            "menu": Menu(*(jnp.full(1, getattr(self.terms, key)) for key in Menu._fields)),
            "risk_level": None,
            "retailers": kind.retailers,
            "substitution": 0.0,
            **self.known,
            **{key: getattr(self.terms, key) for key in PAYMENTS},
            "wholesale_min": self.terms.wholesale_price(self.terms.cost),
            "wholesale_max": self.terms.wholesale_price(self.known["price_max"]),
            "terms": self.terms,
            "has_grid": kind.has_grid,
            "family": family,
            "is_exponential": family is EXPONENTIAL,
            "demand": demand,
            "feature_norm": None,
        }
        market = self.market
        truth = truth | {"true_curve": market.curve_as_believed}
        noise = market.model.noise
        # If the spread depends on mean demand, the noise holds any σ that the players are told.
        # Their `sigma` is then 0 until they have an estimate of the mean.
        if not is_additive(noise):
            noise, known["sigma"] = noise.with_sigma(self.known.get("sigma")), 0.0
        # LNPG's follower may stand in for one that lacks the option of his rule.
        options = {"follower": "riskless", **self.options, **dict(self.structure.static)}
        players = policy.players(known, truth, kind.information, noise, options, follower)
        if self.truth.best_offer and policy.posts_best_offer(options):
            players = replace(players, solved_offer=self.truth.best_offer[:2])
        if kind.contracts == 1:
            return players
        return replace(players, with_contract=lambda contract: self.with_contract(contract).players)


def stack_games(structure: GameStructure, cells: Sequence[GameValues], seed: int) -> Game:
    """Solve the cells' markets, and return their games stacked along a first axis.

    The arrays are NumPy's, in JAX's current precision.
    """
    arrays = [_arrays(structure, values, seed, np) for values in cells]
    stacked = jax.tree.map(lambda *leaves: np.array(leaves), *arrays)
    game = Game(structure, _solve(structure, [values.scenario for values in cells]), *stacked)
    game = jax.tree.map(lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), game)
    return _with_best_offers(game, len(cells)) if structure.searches_benchmark else game


def _with_best_offers(games: Game, count: int) -> Game:
    """Solve each of some stacked games for its best offer, which may need a user's code."""
    solve = jax.jit(_best_offers, compiler_options=known_options(UNOPTIMISED))
    with outside_any_trace():
        each = [solve(jax.tree.map(itemgetter(index), games)) for index in range(count)]
    prices, contracts, profits = map(np.array, zip(*each, strict=True))
    truth = games.truth._replace(equilibrium_profit=profits.mean(1))
    if games.structure.market.is_steady:
        truth = truth._replace(best_offer=(prices[:, 0], contracts[:, 0], profits[:, 0]))
    return replace(games, truth=truth)


def _best_offers(game: Game) -> tuple[Real, Array, Real]:
    """Return a game's best offer for each of some draws of its features, or for one round."""

    def in_round(t: Array) -> tuple[Real, Array, Real]:
        _, now = game.market.reveal(RoundId(seed_words(0, jnp), jnp.uint32(0), t))
        return game.best_offer(now, is_thorough=game.structure.market.is_steady)

    rounds = _SAMPLED_ROUNDS if game.truth.features else 1
    return jax.vmap(in_round)(jnp.arange(rounds, dtype=jnp.int32))


def one_game(structure: GameStructure, values: GameValues, seed: int = 0) -> Game:
    """Solve one cell's market, and return its game as NumPy arrays."""
    return jax.tree.map(lambda stacked: stacked[0], stack_games(structure, [values], seed))


def traced_game(
    structure: GameStructure,
    checked: GameValues,
    actual: GameValues,
    seed: int | Array,
    is_market_traced: bool,
) -> Game:
    """Return one game as JAX arrays, for values of which some may be traced.

    Args:
        structure: The game's structure.
        checked: The values with a plain number in place of each traced one.
        actual: The values themselves.
        seed: The seed, which may be traced.
        is_market_traced: Whether a number of the market is traced, so that it cannot be solved now.

    Returns:
        The game.
    """
    scenario, options = actual
    # A history's length is compiled in, since JAX cannot differentiate a loop of unknown length.
    if is_market_traced or any(map(is_traced, [*scenario.keys.values(), *options.values()])):
        lengths = {n: options[n] for n in structure.policy.histories if not is_traced(options[n])}
        fixed = {name: x for name, x in structure.static if not is_traced(options[name])}
        structure = structure._replace(static=tuple((fixed | lengths).items()))
    if is_market_traced:
        truth = structure.market.unsolved(scenario)
    else:
        truth = one_game(structure, checked).truth
        if any(map(is_traced, [scenario.kappa, *options.values()])):  # The retailer may read them.
            truth = truth._replace(best_offer=None)
    return Game(structure, jax.tree.map(jnp.asarray, truth), *_arrays(structure, actual, seed, jnp))


def seed_words(seed: int, xp: ModuleType = np) -> tuple[Array, Array]:
    """Return the high and the low 32 bits of a seed, which are the key of every random number."""
    return xp.uint32(seed >> 32), xp.uint32(seed % 2**32)


def is_traced(value: object) -> bool:
    """Return whether this is a value of an enclosing `jit`, `grad` or `vmap`."""
    return isinstance(value, jax.core.Tracer)


def _arrays(
    structure: GameStructure, values: GameValues, seed: int | Array, xp: ModuleType
) -> tuple[Mapping[str, Real], Terms, Mapping[str, Real], tuple[Array, Array]]:
    """Return a game's `known`, `terms`, `options` and `seed`, as arrays of NumPy or of JAX."""
    scenario, static = values.scenario, dict(structure.static)
    known, terms = jax.tree.map(
        lambda x: xp.asarray(x, float), (scenario.known, structure.market.terms(scenario.payments))
    )
    if structure.market.contracts > 1:
        shares = ([getattr(x, key) for x in scenario.contracts] for key in Menu._fields)
        known["menu"] = Menu(*(xp.asarray(entries, float) for entries in shares))
    options = {
        name: xp.asarray(values.options[name], np.int32 if option.whole else float)
        for name, option in structure.policy.options.items()
        if name not in static
    }
    if isinstance(seed, int):
        words = seed_words(seed, xp)
    else:
        high = seed >> 32 if seed.dtype.itemsize > 4 else 0 * seed
        words = high.astype(np.uint32), seed.astype(np.uint32)
    return known, terms, options, words


def _solve(structure: GameStructure, scenarios: Sequence[Scenario]) -> TrueMarket:
    """Solve each market once, however many of the scenarios share it."""
    by_key = {scenario.market_key: scenario for scenario in scenarios}
    is_searched = isinstance(structure.market.demand, Demand) or structure.market.noise
    chunks = in_chunks(by_key.values(), _CURVES_PER_SOLVE if is_searched else _LINES_PER_SOLVE)
    places = {x.market_key: place for place, x in enumerate(itertools.chain(*chunks))}
    rule, with_prices = structure.follower_rule, structure.acts_on_truth
    solved = in_parallel(lambda chunk: structure.market.solve(chunk, rule, with_prices), chunks)
    rows = [places[scenario.market_key] for scenario in scenarios]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[rows], *solved)
