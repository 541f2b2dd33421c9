"""Whether a market can be played, and its equilibria. Imports JAX only for a user's own curve."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from npg_jax.config import values
from npg_jax.errors import InputError, suggest
from npg_jax.market import newsvendor
from npg_jax.market.curves import DEMANDS, Curved, Demand
from npg_jax.market.demand import Family
from npg_jax.market.equilibrium import solve
from npg_jax.market.families import LINEAR
from npg_jax.market.features import level_range
from npg_jax.market.options import Option
from npg_jax.market.scenario import KEYS, Scenario
from npg_jax.market.truth import MarketStructure


class Fault(InputError):
    """What is wrong with a key of a scenario."""

    def __init__(self, key: str, problem: str):
        super().__init__(key, problem)  # With both, it can be sent to another process.
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


def curve_keys(demand: Family | Demand) -> Mapping[str, Option]:
    """The scenario keys that this demand adds."""
    return demand.options if isinstance(demand, Demand) else {}


def check_market(form: MarketStructure, scenario: Scenario) -> None:
    """Refuse a market that has no meaning, or whose choke price does not suit `price_max`."""
    _check_curve(form, scenario)
    _check_trade(form, scenario)
    (model, curve), cost, price_max = form.on_host([scenario]), scenario.cost, scenario.price_max
    choke_price = np.asarray(curve.choke_price).item()
    key, described = "theta1", "the choke price theta0/theta1"
    if isinstance(form.demand, Demand):
        key, described, high = "demand", "the price at which demand ends", price_max
    else:
        high = float(form.demand.highest_choke_price(price_max, cost))
        described = described if form.demand is LINEAR else "the choke price 1/theta1"
    headroom = float(model.headroom(choke_price, cost))
    low = choke_price - headroom + (price_max - cost) / 100
    if not low * (1 - 1e-12) <= choke_price <= high * (1 + 1e-12):
        raise Fault(
            key,
            f"{described} is {choke_price:.4g}{' on average' * bool(form.sources)}, and with "
            f"price_max {price_max:g} it must be from {low:.4g} to {high:.4g}. "
            f"Set price_max near {cost + 5 * headroom:.{4 if cost else 2}g}.",
        )
    top = (scenario.theta0 + level_range(scenario.features)[1]) / scenario.theta1
    if form.sources and form.demand is LINEAR and top > price_max * (1 + 1e-12):
        problem = f"they can lift the choke price to {top:.4g}, past price_max {price_max:g}."
        raise Fault("features", f"{problem} Raise price_max, or lower their effects.")


def _check_curve(form: MarketStructure, scenario: Scenario) -> None:
    if not isinstance(form.demand, Demand):
        for shift in level_range(scenario.features):
            if fault := form.demand.fault(scenario.theta0 + shift, scenario.sigma):
                raise Fault(fault[0], "with its features, it " * bool(shift) + fault[1])
        return
    if form.sources:
        raise Fault("features", "need linear or exponential demand, whose level is theta0.")
    model = Curved(form.demand, scenario.curve_options)
    if problem := model.fault(scenario.theta0, scenario.theta1, scenario.price_max):
        raise Fault("demand", problem)


def _check_trade(form: MarketStructure, scenario: Scenario) -> None:
    if scenario.salvage > scenario.cost:
        problem = f"must be at most the cost, {scenario.cost:g}, or waste would pay without limit."
        raise Fault("salvage", problem)
    if not scenario.cost:
        return
    model, curve = form.on_host([scenario])
    choke_price, cost = np.asarray(curve.choke_price).item(), curve.costs.cost
    if model.headroom(choke_price, scenario.cost) <= 0:
        raise Fault("cost", f"must be below the choke price, {choke_price:.4g}, or nothing sells.")
    if not np.all(newsvendor.order(model, curve, cost, model.riskless_price(curve, cost))):
        raise Fault(
            "cost",
            "with this much noise the retailer would order nothing, even at cost. "
            "Lower the cost or sigma, or raise the salvage.",
        )


def equilibrium(
    theta0: float, theta1: float, sigma: float, demand: str | Demand = "linear", **keys: Any
) -> dict[str, Any]:
    """Both Stackelberg equilibria under perfect information, as `npg equilibrium --json` gives.

    `keys` are further keys of a scenario, such as `cost`, `salvage` or `midpoint`. `price_max`
    matters only to a curve whose demand has not ended by then.
    """
    reference = _checked("demand", KEYS["demand"], demand)
    if values.is_code(reference):
        from npg_jax.config.own_parts import load_demand

        try:
            model: Family | Demand = load_demand(reference, Path()).part
        except ValueError as error:
            raise Fault("demand", str(error)) from None
    else:
        model = DEMANDS[reference]
    known = {**KEYS, **curve_keys(model)}
    given = {"kappa": 0, **keys, "theta0": theta0, "theta1": theta1, "sigma": sigma}
    for key in given.keys() - known.keys():
        raise Fault(key, f"is no key of this demand. {suggest(key, known)}")
    checked = {key: _checked(key, o, given.get(key, o.default)) for key, o in known.items()}
    options = {key: checked.pop(key) for key in curve_keys(model)}
    scenario = Scenario(**checked, curve_options=options)
    form = MarketStructure.of(model, scenario)
    for check in [check_market] if isinstance(model, Demand) else [_check_curve, _check_trade]:
        check(form, scenario)
    return solve(*form.on_host([scenario]))


def _checked(key: str, option: Option, value: Any) -> Any:
    try:
        return values.check(option, value)
    except ValueError as error:
        raise Fault(key, str(error)) from None
