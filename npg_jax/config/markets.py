"""Refusing markets that cannot be played, and solving one market for its equilibria.

`check_market` runs on each scenario on the way from a config to cells. `equilibrium` makes the same
checks for a single market. The module imports JAX only for a user's own demand curve.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from npg_jax.config import values
from npg_jax.config.documents import InvalidKeyError, blame
from npg_jax.market import newsvendor
from npg_jax.market.curves import DEMANDS, CurveModel, Demand
from npg_jax.market.demand import Family
from npg_jax.market.equilibrium import solve
from npg_jax.market.families import LINEAR
from npg_jax.market.features import level_range
from npg_jax.market.options import Option
from npg_jax.market.scenario import KEYS, Scenario
from npg_jax.market.truth import MarketStructure


def equilibrium(
    theta0: float, theta1: float, sigma: float, demand: str | Demand = "linear", **keys: object
) -> dict[str, Any]:
    """Solve a market for both of its Stackelberg equilibria under perfect information.

    In one equilibrium the retailer sets the riskless price, as in the paper. In the other he sets
    the price that maximises his expected profit exactly.

    Args:
        theta0: Mean demand at a price of zero, or its logarithm if demand is exponential.
        theta1: The demand, or log demand, that is lost for each unit of price.
        sigma: The standard deviation of the noise in demand.
        demand: `linear`, `exponential`, `logit`, a `Demand`, or `file.py:name` of one.
        **keys: Further keys of a scenario, such as `cost`, `salvage` or `midpoint`. `price_max`
            matters only to a curve whose demand has not ended by that price.

    Returns:
        What `npg equilibrium --json` prints. Under `riskless` and `exact` are the prices, order
        and profits of each equilibrium. Beside them are figures of the market as a whole, such as
        `choke_price`, `integrated_profit` and `channel_efficiency`.

    Raises:
        InputError: If a key is unknown or out of range, or if the market has no meaning.

    Example:
        >>> import npg_jax
        >>> solved = npg_jax.equilibrium(theta0=70, theta1=7, sigma=0)
        >>> round(solved["riskless"]["wholesale_price"], 2)
        5.0
    """
    model = _demand_model(demand)
    declared = {**KEYS, **curve_keys(model)}
    defaults = {key: option.default for key, option in declared.items()}
    given = {"kappa": 0, **keys, "theta0": theta0, "theta1": theta1, "sigma": sigma}
    checked = values.check_mapping(defaults | given, declared, "is no key of this demand.")
    curve_options = {key: checked.pop(key) for key in curve_keys(model)}
    scenario = Scenario(**checked, curve_options=curve_options)
    structure = MarketStructure.of(model, scenario)
    _check_curve(structure, scenario)
    _check_costs(structure, scenario)
    if isinstance(model, Demand):  # The other curves are solved without regard to `price_max`.
        _check_choke_price(structure, scenario)
    return solve(*structure.on_host([scenario]))


def _demand_model(demand: str | Demand) -> Family | Demand:
    with blame("demand"):
        reference = values.check(KEYS["demand"], demand)
        if not values.is_code(reference):
            return DEMANDS[reference]
        from npg_jax.config.own_parts import load_demand

        return load_demand(reference, Path()).part


def curve_keys(demand: Family | Demand) -> Mapping[str, Option]:
    """Return the scenario keys that a demand curve adds, such as the logit curve's `midpoint`."""
    return demand.options if isinstance(demand, Demand) else {}


def check_market(structure: MarketStructure, scenario: Scenario) -> None:
    """Refuse a market that has no meaning, or whose prices do not suit `price_max`."""
    _check_curve(structure, scenario)
    _check_costs(structure, scenario)
    _check_choke_price(structure, scenario)


def _check_curve(structure: MarketStructure, scenario: Scenario) -> None:
    """Refuse a demand curve that its own model finds fault with."""
    if not isinstance(structure.demand, Demand):
        for shift in level_range(scenario.features):
            if fault := structure.demand.fault(scenario.theta0 + shift, scenario.sigma):
                key, reason = fault
                raise InvalidKeyError(
                    (key,), f"with its features, it {reason}" if shift else reason
                )
        return
    if structure.feature_structures:
        raise InvalidKeyError(
            ("features",), "need linear or exponential demand, whose level is theta0."
        )
    model = CurveModel(structure.demand, scenario.curve_options)
    if problem := model.fault(scenario.theta0, scenario.theta1, scenario.price_max):
        raise InvalidKeyError(("demand",), problem)


def _check_costs(structure: MarketStructure, scenario: Scenario) -> None:
    """Refuse a salvage value that rewards waste, and a cost at which nothing would be traded."""
    if scenario.salvage > scenario.cost:
        problem = f"must be at most the cost, {scenario.cost:g}, or waste would pay without limit."
        raise InvalidKeyError(("salvage",), problem)
    if not scenario.cost:
        return
    model, curve = structure.on_host([scenario])
    choke_price, cost = np.asarray(curve.choke_price).item(), curve.terms.cost
    if model.price_span(choke_price, scenario.cost) <= 0:
        problem = f"must be below the choke price, {choke_price:.4g}, or nothing sells."
        raise InvalidKeyError(("cost",), problem)
    if not np.all(newsvendor.order(model, curve, cost, model.riskless_price(curve, cost))):
        raise InvalidKeyError(
            ("cost",),
            "with this much noise the retailer would order nothing, even at cost. "
            "Lower the cost or sigma, or raise the salvage.",
        )


def _check_choke_price(structure: MarketStructure, scenario: Scenario) -> None:
    """Refuse a market whose demand ends above `price_max`, or within a hundredth of the range."""
    model, curve = structure.on_host([scenario])
    cost, price_max = scenario.cost, scenario.price_max
    choke_price = np.asarray(curve.choke_price).item()
    if isinstance(structure.demand, Demand):
        key = "demand"
        described = "the price at which demand ends"
        high = price_max
    else:
        key = "theta1"
        described = f"the choke price {'theta0' if structure.demand is LINEAR else '1'}/theta1"
        high = float(structure.demand.highest_choke_price(price_max, cost))
    price_span = float(model.price_span(choke_price, cost))
    advice = f"Set price_max near {cost + 5 * price_span:.{4 if cost else 2}g}."
    if cost >= price_max:
        raise InvalidKeyError(("cost",), f"must be below price_max, {price_max:g}. {advice}")
    low = choke_price - price_span + (price_max - cost) / 100
    if not low * (1 - 1e-12) <= choke_price <= high * (1 + 1e-12):
        averaged = " on average" if structure.feature_structures else ""
        raise InvalidKeyError(
            (key,),
            f"{described} is {choke_price:.4g}{averaged}, and "
            f"with price_max {price_max:g} it must be from {low:.4g} to {high:.4g}. {advice}",
        )
    top = (scenario.theta0 + level_range(scenario.features)[1]) / scenario.theta1
    if (
        structure.feature_structures
        and structure.demand is LINEAR
        and top > price_max * (1 + 1e-12)
    ):
        problem = f"they can lift the choke price to {top:.4g}, past price_max {price_max:g}."
        raise InvalidKeyError(("features",), f"{problem} Raise price_max, or lower their effects.")
