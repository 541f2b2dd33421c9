"""Whether a market can be played, and its equilibria. Imports JAX only for a user's own curve."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from npg_jax.config import values
from npg_jax.errors import InputError, suggest
from npg_jax.market.curves import Curved, Demand
from npg_jax.market.demand import Family
from npg_jax.market.equilibrium import solve
from npg_jax.market.models import DEMANDS
from npg_jax.market.scenario import KEYS, Scenario
from npg_jax.market.truth import Form
from npg_jax.options import Option


class Fault(InputError):
    """What is wrong with a key of a scenario."""

    def __init__(self, key: str, problem: str):
        super().__init__(f"{key}: {problem}")
        self.key, self.problem = key, problem


def curve_keys(demand: Family | Demand) -> Mapping[str, Option]:
    """The scenario keys that this demand adds."""
    return demand.options if isinstance(demand, Demand) else {}


def check_market(form: Form, scenario: Scenario) -> None:
    """Refuse a curve that is none, or whose choke price does not suit `price_max`."""
    _check_curve(form, scenario)
    demand, price_max = form.demand, scenario.price_max
    if isinstance(demand, Demand):
        choke_price, high = np.asarray(form.on_host([scenario])[1].choke_price).item(), price_max
        key, described = "demand", "the price at which demand ends"
    else:
        choke_price = demand.curve(scenario.theta0, scenario.theta1, 0.0).choke_price
        key, high = "theta1", price_max * demand.choke_share
        described = f"the choke price {'theta0/theta1' if demand.name == 'linear' else '1/theta1'}"
    low = price_max / 100
    if not low * (1 - 1e-12) <= choke_price <= high * (1 + 1e-12):
        raise Fault(
            key,
            f"{described} is {choke_price:.4g}, and with price_max {price_max:g} it "
            f"must be from {low:g} to {high:g}. Set price_max near {5 * choke_price:.2g}.",
        )


def _check_curve(form: Form, scenario: Scenario) -> None:
    if not isinstance(form.demand, Demand):
        if fault := form.demand.fault(scenario.theta0, scenario.sigma):
            raise Fault(*fault)
        return
    model = Curved(form.demand, scenario.curve_options)
    if problem := model.fault(scenario.theta0, scenario.theta1, scenario.price_max):
        raise Fault("demand", problem)


def equilibrium(
    theta0: float, theta1: float, sigma: float, demand: str | Demand = "linear", **keys: Any
) -> dict[str, Any]:
    """Both Stackelberg equilibria under perfect information, as `npg equilibrium --json` gives.

    `keys` are further keys of a scenario, such as `midpoint`. `price_max` matters only to a curve
    whose demand has not ended by then.
    """
    reference = _checked("demand", KEYS["demand"], demand)
    if values.is_code(reference):
        from npg_jax.config.plugins import load_demand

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
    form = Form.of(model, scenario)
    (check_market if isinstance(model, Demand) else _check_curve)(form, scenario)
    return solve(*form.on_host([scenario]))


def _checked(key: str, option: Option, value: Any) -> Any:
    try:
        return values.check(option, value)
    except ValueError as error:
        raise Fault(key, str(error)) from None
