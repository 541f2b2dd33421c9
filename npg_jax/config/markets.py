"""Refusing markets that cannot be played, and solving one market for its equilibria.

`check_market` runs on each scenario on the way from a config to cells. `equilibrium` makes the same
checks for a single market. The module imports JAX only for a user's own demand curve.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from npg_jax.config import competition, noise, offers, values
from npg_jax.config.documents import InvalidKeyError, blame
from npg_jax.errors import Caution
from npg_jax.market import newsvendor
from npg_jax.market.curves import DEMANDS, CurveModel, Demand
from npg_jax.market.demand import RULES, Family
from npg_jax.market.equilibrium import best_wholesale_price
from npg_jax.market.families import EXPONENTIAL, LINEAR
from npg_jax.market.features import level_range
from npg_jax.market.options import Option
from npg_jax.market.scenario import KEYS, RISK, LoadedNoise, Scenario, choke_price_name
from npg_jax.market.truth import MarketStructure

# A fixed price must exceed the cost by this share, or float32 keeps few digits of the margin.
_THINNEST_MARGIN = 1e-3
ROUNDING = 1e-9
"""The share of the supplier's profit below which a loss of the retailer's is taken for zero."""


def equilibrium(
    theta0: float,
    theta1: float,
    sigma: float | None = None,
    demand: str | Demand = "linear",
    **keys: object,
) -> dict[str, Any]:
    """Solve a market for both of its Stackelberg equilibria under perfect information.

    In one equilibrium the retailer sets the riskless price, as in the paper. In the other he sets
    the price that maximises his expected profit exactly.

    Args:
        theta0: Mean demand at a price of zero, or its logarithm if demand is exponential.
        theta1: The demand, or log demand, that is lost for each unit of price.
        sigma: The standard deviation of the noise in demand. It is left out under counts.
        demand: `linear`, `exponential`, `logit`, a `Demand`, or `file.py:name` of one.
        **keys: Further keys of a scenario, such as `noise`, `cost`, `salvage`, `buyback`,
            `revenue_share`, `shortage`, `fixed_price`, `carryover`, `holding`, `midpoint`,
            `retailers` or `substitution`.
            `price_max` matters only to a curve whose demand has not ended by that price.
            `buyback` and `revenue_share` may be menus, as in `{"menu": [0, 0.4]}`. The policy
            option `risk` makes the retailer cautious, and the supplier then anticipates that.

    Returns:
        What `npg equilibrium --json` prints. Under `riskless` and `exact` are the prices, order
        and profits of each equilibrium. Under `integrated` are the price, order and profit of a
        single firm that both makes and sells the goods. `channel_efficiency` is the two firms'
        profit over that firm's for each equilibrium, or None if that firm makes no profit.
        With `carryover` or `holding`, all three also have `base_stock`, the amount for sale in a
        round. The `order` is then what is bought in the mean round.
        With a menu or `risk`, both equilibria have the `buyback` and `revenue_share` on offer.
        With several `retailers`, `riskless` is their Nash equilibrium, with the sums of their
        orders and profits. In place of `exact`, `cartel` has them colluding at the same wholesale
        price. There is then no `epsilon_B` or `epsilon_hat`.
        Exponential demand has no choke price, and `choke_price` then holds the markup 1/theta1.

    Warns:
        UserWarning: If a shortage penalty leaves the retailer with a loss.

    Raises:
        InputError: If a key is unknown or out of range, or if the market has no meaning.

    Example:
        >>> import npg_jax
        >>> solved = npg_jax.equilibrium(theta0=70, theta1=7, sigma=0)
        >>> round(solved["riskless"]["wholesale_price"], 2)
        5.0
    """
    found: list[str] = []
    noises = noise.NoiseLoader(Path(), found)
    numbers = {"theta0": theta0, "theta1": theta1, "sigma": sigma}
    with _on_cpu(demand):
        solved = solved_market(keys | numbers, _demand_model(demand), noises.load)
    for doubt in (*found, *_doubts(solved)):
        warnings.warn(doubt, Caution, stacklevel=2)
    return solved


def _on_cpu(demand: str | Demand) -> AbstractContextManager[object]:
    """Return a context in which JAX evaluates a user's curve on the CPU, and leaves a card free."""
    if not values.is_code(demand):
        return nullcontext()
    from npg_jax.engine.devices import Devices

    return Devices.find("cpu").as_default()


def solved_market(
    keys: Mapping[str, object], model: Family | Demand, load: Callable[[object], LoadedNoise | None]
) -> dict[str, Any]:
    """Check the keys of the market of `equilibrium`, and solve it. `load` makes its noise."""
    may_be_none = ("fixed_price", "sigma", "risk")
    given = {"kappa": 0} | {k: x for k, x in keys.items() if x is not None or k not in may_be_none}
    declared = {**KEYS, "noise": noise.NOISE, **offers.MENU_KEYS, "risk": RISK, **curve_keys(model)}
    other_noise = None
    if declared["noise"] is noise.NOISE:  # A user's curve may have an option of this name.
        other_noise = load(values.check_key(given, "noise", noise.NOISE))
    if (of_counts := noise.sigma_of_counts(other_noise)) and "sigma" in given:
        raise InvalidKeyError(("sigma",), noise.SIGMA_BESIDE_COUNTS)
    checked = values.check_mapping(given | of_counts, declared, "is no key of this demand.")
    curve_options = {key: checked.pop(key) for key in curve_keys(model)}
    defaults: dict[str, Any] = {key: option.default for key, option in KEYS.items()}
    risk = checked.pop("risk", None)  # A user's curve may have taken it as an option.
    fields = offers.with_menus_apart(defaults | checked)
    scenario = Scenario(**fields, curve_options=curve_options, other_noise=other_noise)
    noise.check_market(model, scenario)
    offers.check_market(model, scenario)
    scenario = competition.checked_market(model, scenario)
    if scenario.retailers > 1 and risk not in (None, 1):
        raise InvalidKeyError(("risk",), competition.NOT_MODELLED)
    structure = MarketStructure.of(model, scenario)
    _check_curve(structure, scenario)
    _check_terms(structure, scenario)
    if isinstance(model, Demand):  # The other curves are solved without regard to `price_max`.
        _check_choke_price(structure, scenario)
    return structure.equilibria(scenario, risk if "risk" in given else None)


def _doubts(solved: dict[str, Any]) -> Iterator[str]:
    """Yield a warning for each way in which a shortage penalty makes the firms lose money."""
    losses = {rule: -solved[rule]["follower_profit"] for rule in RULES if rule in solved}
    if max(losses.values()) > ROUNDING * solved["riskless"]["leader_profit"]:
        rule = next(rule for rule, loss in losses.items() if loss > 0)
        yield (
            f"At the equilibrium the {rule} retailer loses {losses[rule]:.4g} a round, so he would "
            "not take part. Lower `shortage`."
        )
    if solved["integrated_profit"] <= 0:
        yield "Even a single firm would make no profit, so the chain's efficiency has no value."


def _demand_model(demand: str | Demand) -> Family | Demand:
    with blame("demand"):
        reference = values.check(KEYS["demand"], demand)
        if not values.is_code(reference):
            return DEMANDS[reference]
        from npg_jax.plugins.own_parts import load_demand

        return load_demand(reference, Path()).part


def curve_keys(demand: Family | Demand) -> Mapping[str, Option]:
    """Return the scenario keys that a demand curve adds, such as the logit curve's `midpoint`."""
    return demand.options if isinstance(demand, Demand) else {}


def check_market(structure: MarketStructure, scenario: Scenario) -> None:
    """Refuse a market that has no meaning, or whose prices do not suit `price_max`."""
    _check_curve(structure, scenario)
    _check_terms(structure, scenario)
    _check_choke_price(structure, scenario)
    for contract in scenario.contracts:
        _check_ceiling(structure, contract)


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


def _check_terms(structure: MarketStructure, scenario: Scenario) -> None:
    """Refuse a salvage value that rewards waste, and terms under which nothing would be traded."""
    if scenario.salvage > scenario.cost:
        problem = f"must be at most the cost, {scenario.cost:g}, or waste would pay without limit."
        raise InvalidKeyError(("salvage",), problem)
    if scenario.carryover == 1 and not scenario.holding:
        problem = "must be above 0 if carryover is 1, or the retailer would stock without limit."
        raise InvalidKeyError(("holding",), f"{problem} Raise it, or lower carryover.")
    if not structure.payments:
        return
    model, curve = structure.on_host([scenario])
    choke_price, fixed = np.asarray(curve.choke_price).item(), scenario.fixed_price
    if model.price_span(choke_price, scenario.cost) <= 0:
        problem = f"must be below the choke price, {choke_price:.4g}, or nothing sells."
        raise InvalidKeyError(("cost",), problem)
    if fixed is not None:
        if fixed < scenario.cost * (1 + _THINNEST_MARGIN):
            problem = f"must be at least 0.1% above the cost, {scenario.cost:g}, or no sale pays."
            raise InvalidKeyError(("fixed_price",), problem)
        if fixed >= model.price_limit(curve, fixed):
            problem = f"must be below the choke price, {choke_price:.4g}, or nothing sells."
            raise InvalidKeyError(("fixed_price",), problem)
        if (mean := np.asarray(model.mean(curve, fixed)).item()) < 1e-6:
            problem = f"leaves a mean demand of {mean:.2g}, which is under 1e-06. Lower it."
            raise InvalidKeyError(("fixed_price",), problem)
    if not _retailer_orders(structure, scenario):
        if _retailer_orders(structure, replace(scenario, holding=0.0)):
            problem = "is so high that the retailer would order nothing, even at cost. Lower it."
            raise InvalidKeyError(("holding",), problem)
        mend = "Lower the cost or sigma, or raise the salvage."
        raise InvalidKeyError(
            ("cost" if fixed is None else "fixed_price",),
            "with this much noise the retailer would order nothing, even at cost. "
            + (mend if fixed is None else f"Change it. Or: {mend}"),
        )
    if curve.terms.has_transfers and not _supplier_can_profit(structure, scenario):
        without_refunds = replace(scenario.contracts[0], buyback=0.0)
        is_buyback = scenario.buyback and _supplier_can_profit(structure, without_refunds)
        key = "buyback" if is_buyback or not scenario.revenue_share else "revenue_share"
        raise InvalidKeyError(
            (key,),
            "with this much noise the supplier would lose money on any order, so nobody trades. "
            "Lower it, or lower the cost or sigma.",
        )


def _retailer_orders(structure: MarketStructure, scenario: Scenario) -> bool:
    """Tell whether the retailer orders anything at the lowest wholesale price of any contract."""
    model, curve = structure.on_host(scenario.contracts)
    lowest = curve.terms.wholesale_price(curve.terms.cost)
    price = newsvendor.retail_price(model, "riskless", curve, lowest)
    return bool(np.any(newsvendor.order(model, curve, lowest, price)))


def _supplier_can_profit(structure: MarketStructure, scenario: Scenario) -> bool:
    model, curve = structure.on_host(scenario.contracts)
    best = best_wholesale_price(model, "riskless", curve)
    return bool(np.any(newsvendor.leader_profit(model, "riskless", curve, best) > 0))


def _check_choke_price(structure: MarketStructure, scenario: Scenario) -> None:
    """Refuse a market whose demand ends above `price_max`, or within a hundredth of the range."""
    if scenario.fixed_price is not None:  # No other price is ever charged.
        return
    model, curve = structure.on_host([scenario])
    cost, price_max = scenario.cost, scenario.price_max
    choke_price = np.asarray(curve.choke_price).item()
    if isinstance(structure.demand, Demand):
        key = "demand"
        described = "the price at which demand ends"
        high = price_max
    else:
        key, numerator = "theta1", "theta0" if structure.demand is LINEAR else "1"
        described = f"the {choke_price_name(scenario.demand)} {numerator}/theta1"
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


def _check_ceiling(structure: MarketStructure, scenario: Scenario) -> None:
    """Refuse a market in which informed firms would trade only above `price_max`.

    Other curves end below `price_max`. Exponential demand never ends, and a penalty can make the
    retailer order so much that the supplier loses money at every price at which anything sells.
    """
    if structure.demand is not EXPONENTIAL or not scenario.shortage or scenario.fixed_price:
        return
    model, curve = structure.on_host([scenario])
    posted = (
        model.wholesale_price(curve, "riskless"),
        best_wholesale_price(model, "riskless", curve),
    )
    price = np.max([newsvendor.retail_price(model, "riskless", curve, a) for a in posted])
    if price > scenario.price_max:
        raise InvalidKeyError(
            ("shortage",),
            f"with this penalty an informed supplier would drive the retail price to {price:.4g}, "
            f"past price_max {scenario.price_max:g}, where nobody can trade. Lower it, or lower "
            "sigma or buyback.",
        )
