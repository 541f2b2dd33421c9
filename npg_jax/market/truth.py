"""From scenarios to their true curves, and to what is solved about them before play."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from npg_jax.market.benchmark import Benchmark, benchmarks
from npg_jax.market.curves import Curved, Demand, Prices, Tabulated
from npg_jax.market.demand import RULES, Curve, DemandModel, Family, Rule
from npg_jax.market.scenario import Scenario
from npg_jax.numerics.arrays import Real


class Truth(NamedTuple):
    """The arrays that describe a market. `solve` stacks many along a first axis."""

    curve: Curve
    options: dict[str, Real]
    """Of a `Demand`, but for the static ones."""
    prices: Prices | None
    benchmark: Benchmark


class Form(NamedTuple):
    """What decides a market's compiled code."""

    demand: Family | Demand
    static: tuple[tuple[str, float], ...] = ()
    """The options of a `Demand` that are whole numbers."""

    @classmethod
    def of(cls, demand: Family | Demand, scenario: Scenario) -> "Form":
        options = scenario.curve_options.items()
        return cls(demand, tuple((name, x) for name, x in options if isinstance(x, int)))

    def model(self, options: Mapping[str, Real], prices: Prices | None = None) -> DemandModel:
        if not isinstance(self.demand, Demand):
            return self.demand
        options = {**options, **dict(self.static)}
        return Tabulated(self.demand, options, prices) if prices else Curved(self.demand, options)

    def on_host(self, scenarios: Sequence[Scenario]) -> tuple[DemandModel, Curve]:
        """The model and curves of these scenarios, in float64 with the shape (n, 1)."""
        theta0, theta1, sigma, price_max = np.array([identity(s)[:4] for s in scenarios]).T[
            ..., None
        ]
        if not isinstance(self.demand, Demand):
            return self.demand, self.demand.curve(theta0, theta1, sigma)
        model = Curved(self.demand, self._traced(scenarios) | dict(self.static))
        return model, model.curve(theta0, theta1, sigma, price_max)

    def _traced(self, scenarios: Sequence[Scenario]) -> dict[str, np.ndarray]:
        names = scenarios[0].curve_options.keys() - dict(self.static).keys()
        return {name: np.array([[s.curve_options[name]] for s in scenarios]) for name in names}

    def solve(self, scenarios: Sequence[Scenario], rule: Rule, with_prices: bool) -> Truth:
        """Regret is measured against a follower of `rule`.

        `with_prices` is for games in which someone acts on the truth: the oracle, or a history.
        """
        model, curves = self.on_host(scenarios)
        price_max, prices = np.array([[s.price_max] for s in scenarios]), None
        if with_prices and isinstance(model, Curved):
            prices = Prices(*(model.tabulate(curves, each) for each in RULES))
        return Truth(
            curve=Curve(*np.array(curves)[..., 0]),
            options={name: column[:, 0] for name, column in self._traced(scenarios).items()},
            prices=prices,
            benchmark=benchmarks(model, rule, curves, price_max, isinstance(model, Curved)),
        )


def identity(scenario: Scenario) -> tuple[float, ...]:
    """Scenarios of one `Form` that agree in this are the same market."""
    market = (scenario.theta0, scenario.theta1, scenario.sigma, scenario.price_max)
    return (*market, *scenario.curve_options.values())
