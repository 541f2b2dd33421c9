"""From scenarios to their true curves, and to what is solved about them before play."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from npg_jax.market.benchmark import Tables, mean_leader_profit, tabulate
from npg_jax.market.curves import Curved, Demand, Prices, Tabulated
from npg_jax.market.demand import RULES, Curve, DemandModel, Family, Rule
from npg_jax.market.features import Numbers, Source, level_range, level_shifts
from npg_jax.market.scenario import Information, Scenario
from npg_jax.market.terms import Priced
from npg_jax.numerics.arrays import Real


class TrueMarket(NamedTuple):
    """The arrays that describe a market. `solve` stacks many along a first axis."""

    curve: Curve
    """With θ0 at the centre of every feature. `Market.reveal` gives a round's own curve."""
    options: dict[str, Real]
    """Of a `Demand`, but for the static ones."""
    features: tuple[Numbers, ...]
    prices: Prices | None
    tables: Tables | None
    """None if features move the choke price, so that each round has to be solved."""
    equilibrium_profit: Real
    """G*, on average over the features."""


class MarketStructure(NamedTuple):
    """What decides a market's compiled code."""

    demand: Family | Demand
    static: tuple[tuple[str, float], ...]
    """The options of a `Demand` that are whole numbers."""
    has_costs: bool
    has_grid: bool
    information: Information
    sources: tuple[Source, ...]

    @classmethod
    def of(cls, demand: Family | Demand, scenario: Scenario) -> "MarketStructure":
        static = tuple(
            (name, x) for name, x in scenario.curve_options.items() if isinstance(x, int)
        )
        sources = tuple(feature.source for feature in scenario.features)
        return cls(
            demand,
            static,
            scenario.cost > 0,
            scenario.grid_step is not None,
            scenario.information,
            sources,
        )

    def model(self, options: Mapping[str, Real], prices: Prices | None = None) -> DemandModel:
        if not isinstance(self.demand, Demand):
            return self.demand
        options = {**options, **dict(self.static)}
        return Tabulated(self.demand, options, prices) if prices else Curved(self.demand, options)

    def on_host(self, scenarios: Sequence[Scenario]) -> tuple[DemandModel, Curve]:
        """The model and curves of these scenarios, in float64 with the shape (n, 1).

        Features are at their means.
        """
        model, curves = self._featureless(scenarios)
        if self.sources:
            curves = model.shifted(
                curves, np.array([level_range(s.features)[:1] for s in scenarios])
            )
        return model, curves

    def _featureless(self, scenarios: Sequence[Scenario]) -> tuple[DemandModel, Curve]:
        theta0, theta1, sigma, price_max, *costs = _columns(scenarios, *_NUMBERS)
        model: DemandModel
        if isinstance(self.demand, Demand):
            model = curved = Curved(self.demand, self._traced(scenarios) | dict(self.static))
            curves = curved.curve(theta0, theta1, sigma, price_max)
        else:
            model, curves = self.demand, self.demand.curve(theta0, theta1, sigma)
        return model, curves._replace(costs=Priced(*costs)) if self.has_costs else curves

    def _traced(self, scenarios: Sequence[Scenario]) -> dict[str, np.ndarray]:
        names = scenarios[0].curve_options.keys() - dict(self.static).keys()
        return {name: np.array([[s.curve_options[name]] for s in scenarios]) for name in names}

    def unsolved(self, scenario: Scenario) -> TrueMarket:
        """Of one scenario whose numbers may be traced, so that each round has to be solved."""
        assert not isinstance(self.demand, Demand)
        centre = sum(feature.effect * feature.centre for feature in scenario.features)
        curve = self.demand.curve(scenario.theta0 + centre, scenario.theta1, scenario.sigma)
        if self.has_costs:
            curve = curve._replace(costs=Priced(scenario.cost, scenario.salvage))
        numbers = (feature.numbers for feature in scenario.features)
        features = tuple(each._replace(turn=np.uint32(each.turn)) for each in numbers)
        return TrueMarket(curve, {}, features, None, None, equilibrium_profit=0.0)

    def solve(self, scenarios: Sequence[Scenario], rule: Rule, with_prices: bool) -> TrueMarket:
        """Regret is measured against a follower of `rule`.

        `with_prices` is for games in which someone acts on the truth: the oracle, or a history.
        """
        model, bare = self._featureless(scenarios)
        curves, prices, tables = bare, None, None
        if self.sources:
            centres = [[sum(f.effect * f.centre for f in s.features)] for s in scenarios]
            curves = bare._replace(theta0=bare.theta0 + np.array(centres))
        if with_prices and isinstance(model, Curved):
            prices = Prices(*(model.tabulate(curves, each) for each in RULES))
        if not self.sources or model.features_only_scale:
            (price_max,) = _columns(scenarios, "price_max")
            tables = tabulate(model, rule, curves, price_max, isinstance(model, Curved))
        if tables and not self.sources:
            profit = tables.leader_profit
        else:
            shifts = np.array([level_shifts(s.features) for s in scenarios])
            profit = mean_leader_profit(model, rule, bare, shifts)
        numbers = zip(
            *([feature.numbers for feature in s.features] for s in scenarios), strict=True
        )
        return TrueMarket(
            curve=curves.map(lambda column: np.asarray(column)[:, 0]),
            options={name: column[:, 0] for name, column in self._traced(scenarios).items()},
            features=tuple(map(_stacked, numbers)),
            prices=prices,
            tables=tables,
            equilibrium_profit=profit,
        )


_NUMBERS = ("theta0", "theta1", "sigma", "price_max", "cost", "salvage")


def _columns(scenarios: Sequence[Scenario], *keys: str) -> np.ndarray:
    return np.array([[[getattr(scenario, key)] for scenario in scenarios] for key in keys], float)


def _stacked(rows: Sequence[Numbers]) -> Numbers:
    stacked = Numbers(*np.array(rows, float).T)
    return stacked._replace(turn=stacked.turn.astype(np.uint32))


def identity(scenario: Scenario) -> tuple[Hashable, ...]:
    """Scenarios of one `MarketStructure` that agree in this are the same market."""
    numbers = (getattr(scenario, key) for key in _NUMBERS)
    return (*numbers, *scenario.curve_options.values(), scenario.features)
