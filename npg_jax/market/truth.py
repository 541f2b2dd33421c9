"""From scenarios to the arrays that describe their true markets.

A scenario is split in two. Its `MarketStructure` decides what code is compiled, and its
`TrueMarket` holds numbers, which are traced. So scenarios that differ only in numbers share
compiled code.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from npg_jax.market import oligopoly
from npg_jax.market.benchmark import BenchmarkTables, mean_leader_profit, tabulate
from npg_jax.market.counts import Counts
from npg_jax.market.curves import LOGIT, CurveModel, Demand, PriceTables, TabulatedModel
from npg_jax.market.demand import Curve, DemandModel, Family, Rule
from npg_jax.market.equilibrium import solve, solve_menu
from npg_jax.market.features import FeatureStructure, FeatureValues, level_range, level_shifts
from npg_jax.market.noise import NORMAL, Additive, Noise, Shape
from npg_jax.market.oligopoly import AtOnePrice, LinearOligopoly, LogitOligopoly, Oligopoly
from npg_jax.market.scenario import Information, Scenario
from npg_jax.market.terms import Terms
from npg_jax.market.variation import VariationStructure, VariationValues
from npg_jax.numerics.arrays import PyTree, Real


class TrueMarket(NamedTuple):
    """The arrays that describe a market, and what is solved about it before play."""

    curve: Curve
    """The curve when every feature is at its centre. `Market.reveal` gives a round's own curve."""
    options: dict[str, Real]
    """The options of a `Demand`, except the static ones, and any retailers' `substitution`."""
    features: tuple[FeatureValues, ...]
    prices: PriceTables | None
    """The best prices of a `Demand`, or of a line with other noise, if the round needs them."""
    tables: BenchmarkTables | None
    """The benchmark's tables, or None if each round has to solve its own market."""
    equilibrium_profit: Real
    """The supplier's equilibrium profit G*, averaged over the features."""
    variation: VariationValues | None = None
    """The numbers of any priors and drift. The fields above then describe the priors' medians
    before any drift, and `Game.in_market` gives a round's own curve."""
    shape: Shape | None = None
    """The tables of the noise's shape, unless that is the paper's or demand is counts."""
    best_offer: tuple[Real, Real, Real] | None = None
    """The best price, its contract's index and G*, under a menu or against an anticipated retailer.

    It is None in any other game, and if it differs between rounds.
    """


class MarketStructure(NamedTuple):
    """The part of a scenario that decides the compiled code."""

    demand: Family | Demand
    static: tuple[tuple[str, float], ...]
    """The options of a `Demand` that are whole numbers."""
    payments: tuple[str, ...]
    """The keys of the payments that the terms hold."""
    has_grid: bool
    information: Information
    feature_structures: tuple[FeatureStructure, ...]
    variation: VariationStructure | None
    noise: type[Additive] | Counts | None
    """How a tabulated shape is scaled, or the kind of counts, or None for the paper's noise."""
    contracts: int = 1
    """The number of contracts that the supplier can offer."""
    retailers: int = 1
    is_noiseless: bool = False
    """Whether several retailers share a logit market whose σ is 0. No other market uses this."""

    @classmethod
    def of(
        cls, demand: Family | Demand, scenario: Scenario, swept: Collection[str] = ()
    ) -> "MarketStructure":
        """Return the structure of a scenario, given its demand and the keys that a grid sweeps."""
        priors = tuple((prior.key, prior.kind) for prior in scenario.priors)
        variation = VariationStructure(priors, tuple(x.structure for x in scenario.drift))
        noise: Any = scenario.other_noise and scenario.other_noise.noise
        return cls(
            demand=demand,
            static=tuple((k, x) for k, x in scenario.curve_options.items() if isinstance(x, int)),
            payments=scenario.payments_in_use(swept),
            has_grid=scenario.grid_step is not None,
            information=scenario.information,
            feature_structures=tuple(feature.structure for feature in scenario.features),
            variation=variation if scenario.varies else None,
            noise=type(noise) if isinstance(noise, Additive) else noise,
            contracts=scenario.contract_count,
            retailers=scenario.retailers,
            is_noiseless=scenario.retailers > 1 and demand is LOGIT and not scenario.sigma,
        )

    def model(self, truth: TrueMarket) -> DemandModel:
        """Return the model of demand of one market, for use in the round."""
        if self.retailers > 1:
            return AtOnePrice.of_all(self.oligopoly(truth.options))
        noise: Noise = self.noise if isinstance(self.noise, Counts) else NORMAL
        if isinstance(self.noise, type) and truth.shape:
            # A player who is told the curve is shown another σ, if the noise depends on the mean.
            noise = self.noise(truth.shape, None if self.noise is Additive else truth.curve.sigma)
        model: DemandModel
        if isinstance(self.demand, Demand):
            model = CurveModel(self.demand, {**truth.options, **dict(self.static)}, noise)
        else:
            model = self.demand.with_noise(noise)
        return TabulatedModel(model, truth.prices, noise) if truth.prices else model

    def oligopoly(self, options: Mapping[str, Real]) -> Oligopoly:
        """Return how several retailers divide the market, given a `TrueMarket`'s options."""
        if self.demand is LOGIT:
            return LogitOligopoly(self.retailers, options["midpoint"], self.is_noiseless)
        return LinearOligopoly(self.retailers, options["substitution"])

    @property
    def has_fixed_price(self) -> bool:
        """Whether the retailer must charge one price."""
        return "fixed_price" in self.payments

    @property
    def has_stock(self) -> bool:
        """Whether leftovers can carry over to the next round."""
        return "carryover" in self.payments

    @property
    def is_steady(self) -> bool:
        """Whether every round of every trial has the same true curve."""
        return not (self.variation or self.feature_structures)

    def terms(self, payments: Mapping[str, Real]) -> Terms:
        """Return the terms that hold those of these payments that the scenario uses."""
        return Terms({key: payments[key] for key in self.payments})

    def on_host(self, scenarios: Sequence[Scenario]) -> tuple[DemandModel, Curve]:
        """Return the model and the curves of n scenarios, with their features at their means.

        The scenarios must have the same noise. The curves' fields are NumPy arrays in float64, with
        the shape (n, 1).
        """
        model, curves = self._without_features(scenarios)
        if self.feature_structures:
            means = np.array([level_range(s.features)[:1] for s in scenarios])
            curves = model.shifted(curves, means)
        return model, curves

    def equilibria(self, scenario: Scenario, risk: float | None = None) -> dict[str, Any]:
        """Return what `npg_jax.equilibrium` does, with the scenario's features at their means."""
        markets = [self.on_host([contract]) for contract in scenario.contracts]
        if isinstance(model := markets[0][0], AtOnePrice):
            return oligopoly.solve(model, markets[0][1])
        # Other markets get no key for the contract, since programs may unpack values by position.
        return solve_menu(markets, risk) if scenario.menus or risk else solve(*markets[0])

    def solve(self, scenarios: Sequence[Scenario], rule: Rule, with_prices: bool) -> TrueMarket:
        """Solve the markets of n scenarios in float64.

        Args:
            scenarios: Scenarios that have this structure, and the same noise.
            rule: The rule of the retailer against whom regret is measured.
            with_prices: Whether anyone acts on the true curve, as the oracle and a history do.

        Returns:
            The markets, stacked along a first axis of length n.
        """
        model, bare = self._without_features(scenarios)
        curves = bare._replace(theta0=bare.theta0 + np.array([[_centre(s)] for s in scenarios]))
        prices = tables = None
        keeps_prices = not self.feature_structures or model.features_only_scale
        if keeps_prices and not self.variation and self.contracts == 1:
            is_curve = isinstance(model, CurveModel)
            # Under other noise, each round works out the supplier's gap from the retailer's price.
            with_prices |= bool(self.noise) and (is_curve or rule == "exact")
            if with_prices and (is_curve or self.noise):
                prices = PriceTables.of(model, curves)
            highest = _column(scenarios, "highest_price")
            tables = tabulate(model, rule, curves, highest, may_jump=is_curve)
        if tables and not self.feature_structures:
            profit = tables.leader_profit
        else:
            shifts = np.array([level_shifts(s.features) for s in scenarios])
            profit = mean_leader_profit(model, rule, bare, shifts)
        by_feature = zip(*(s.features for s in scenarios), strict=True)
        numbers = (np.array([f.values for f in features], float).T for features in by_feature)
        return TrueMarket(
            curve=curves.map(lambda column: np.asarray(column)[:, 0]),
            options={name: column[:, 0] for name, column in self._traced(scenarios).items()},
            features=tuple(_with_whole_turn(FeatureValues(*fields)) for fields in numbers),
            prices=prices,
            tables=tables,
            equilibrium_profit=profit,
            variation=_stacked([_variation(s) for s in scenarios]) if self.variation else None,
            shape=_shape(scenarios[0]) and _stacked([_shape(s) for s in scenarios]),
        )

    def unsolved(self, scenario: Scenario) -> TrueMarket:
        """Return the market of one scenario whose numbers may be traced, with nothing tabulated."""
        assert not isinstance(self.demand, Demand)
        level = scenario.theta0 + _centre(scenario)
        curve = self.demand.curve(level, scenario.theta1, scenario.sigma)
        curve = curve._replace(terms=self.terms(scenario.payments))
        features = tuple(_with_whole_turn(feature.values) for feature in scenario.features)
        options = self._options(scenario)
        unsolved = TrueMarket(
            curve, options, features, prices=None, tables=None, equilibrium_profit=0.0
        )
        variation = _variation(scenario) if self.variation else None
        return unsolved._replace(variation=variation, shape=_shape(scenario))

    def _without_features(self, scenarios: Sequence[Scenario]) -> tuple[DemandModel, Curve]:
        theta0, theta1, sigma = (_column(scenarios, key) for key in ("theta0", "theta1", "sigma"))
        terms = self.terms({key: _column(scenarios, key) for key in self.payments})
        noise = scenarios[0].other_noise.noise if scenarios[0].other_noise else NORMAL
        options = self._traced(scenarios)
        model: DemandModel
        if isinstance(self.demand, Demand):
            model = CurveModel(self.demand, options | dict(self.static), noise)
            curves = model.curve(theta0, theta1, sigma, _column(scenarios, "price_max"))
        else:
            model, curves = self.demand.with_noise(noise), self.demand.curve(theta0, theta1, sigma)
        if self.retailers > 1:
            model = AtOnePrice.of_all(self.oligopoly(options))
        return model, curves._replace(terms=terms)

    def _traced(self, scenarios: Sequence[Scenario]) -> dict[str, np.ndarray]:
        each = [self._options(scenario) for scenario in scenarios]
        return {name: np.array([[options[name]] for options in each]) for name in each[0]}

    def _options(self, scenario: Scenario) -> dict[str, Real]:
        """Return the numbers of a scenario that make up `TrueMarket.options`."""
        of_rivals = {"substitution": scenario.substitution} if self.retailers > 1 else {}
        given = {**scenario.curve_options, **of_rivals}
        return {name: x for name, x in given.items() if name not in dict(self.static)}


def in_chunks(scenarios: Iterable[Scenario], most: int) -> list[list[Scenario]]:
    """Divide scenarios of one structure into short lists that can each be solved at once."""
    by_noise: dict[object, list[Scenario]] = {}
    for scenario in scenarios:
        by_noise.setdefault(scenario.other_noise, []).append(scenario)
    return [x[start : start + most] for x in by_noise.values() for start in range(0, len(x), most)]


def _column(scenarios: Sequence[Scenario], key: str) -> np.ndarray:
    return np.array([[getattr(scenario, key)] for scenario in scenarios], float)


def _centre(scenario: Scenario) -> float:
    """Return what the features add to θ0 when each is at its centre."""
    return sum(feature.effect * feature.centre for feature in scenario.features)


def _variation(scenario: Scenario) -> VariationValues:
    return VariationValues(
        theta0=scenario.theta0,
        centre=_centre(scenario) + 0.0,
        bounds=tuple((prior.low, prior.high) for prior in scenario.priors),
        changes=tuple({k: dict(x.numbers)[k] for k in x.structure.traced} for x in scenario.drift),
    )


def _shape(scenario: Scenario) -> Shape | None:
    return getattr(scenario.other_noise and scenario.other_noise.noise, "shape", None)


def _stacked(pytrees: list[PyTree]) -> PyTree:
    import jax  # Solving a market for `npg equilibrium` must not import it.

    return jax.tree.map(lambda *numbers: np.array(numbers), *pytrees)


def _with_whole_turn(numbers: FeatureValues) -> FeatureValues:
    return numbers._replace(turn=np.asarray(numbers.turn, np.uint32))
