"""Numbers and names as tables and figures show them."""

import math
from collections.abc import Mapping
from typing import Any

from npg_jax.market.scenario import KEYS
from npg_jax.store.names import FROM_PYTHON, INTERVAL, METRICS, REGRETS

SYMBOLS = {"theta0": "θ₀", "theta1": "θ₁", "sigma": "σ", "kappa": "κ"}
_METRICS = {
    "leader_regret": "Leader's regret",
    "leader_regret_realized": "Realized regret",
    "follower_regret": "Follower's regret",
    "leader_reward": "Leader's reward",
    "follower_reward": "Follower's reward",
}


def metric(name: str) -> str:
    is_built_in = name in METRICS + INTERVAL
    return _METRICS.get(
        name, name.replace("_", " ").capitalize() if is_built_in else short(name, 24)
    )


def final(name: str) -> str:
    return (
        metric(name).replace(" regret", " final regret")
        if name in REGRETS
        else f"{metric(name)}, last round"
    )


def number(value: Any, digits: int = 4) -> str:
    """About `digits` significant digits, with an exponent only at the extremes."""
    if isinstance(value, str):
        return value
    if value and not 1e-3 <= abs(value) < 1e9:
        return f"{value:.{min(digits, 3)}g}"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0
    return f"{value:,.{decimals}f}"


def setting(value: Any) -> str:
    """A parameter's value, with no padding zeros."""
    if isinstance(value, str):
        return value
    if str(value) in ("True", "False"):
        return str(value).lower()
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"


def with_error(value: float, error: float) -> str:
    """A value to two digits of its error."""
    if error <= 1e-6 * abs(value) or not 1e-5 <= error < 1e8:
        return number(value) + (f" ± {error:.2g}" if error > 1e-6 * abs(value) else "")
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:,.{decimals}f} ± {error:,.{decimals}f}"


def percent(share: float) -> str:
    return "" if math.isnan(share) else "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"


def short(name: str, longest: int = 32) -> str:
    return name if len(name) <= longest else f"{name[: longest - 1]}…"


def count(quantity: int, noun: str) -> str:
    return f"{quantity:,} {noun}{'' if quantity == 1 else 's'}"


def market(scenario: Mapping[str, Any], grid: Mapping[str, list[Any]]) -> str:
    """A scenario's name, and those of its parameters that are not swept."""
    fixed = {**scenario, **{key: grid[key][0] for key in grid if key in KEYS or key in scenario}}
    shown = {key: value for key, value in fixed.items() if len(grid.get(key, [])) < 2}
    parts = [f"{SYMBOLS[key]} = {setting(shown[key])}" for key in SYMBOLS if key in shown]
    return ": ".join(
        filter(None, [short(scenario["name"]), ", ".join(parts + further_keys(shown))])
    )


def further_keys(scenario: Mapping[str, Any]) -> list[str]:
    """What sets a market apart from the paper's kind."""
    demand = scenario.get("demand", "linear")
    kind = "own curve" if demand == FROM_PYTHON else short(demand.rpartition(":")[2], 16)
    own = [key for key in scenario if key not in ("name", "features", *KEYS)]
    numbers = [*own, *(key for key in ("cost", "salvage") if scenario.get(key))]
    traits = {
        "σ unknown": not scenario.get("sigma_known", True),
        "sales only": scenario.get("observe") == "sales",
        count(len(scenario.get("features", ())), "feature"): scenario.get("features"),
    }
    return [
        *[kind] * (demand != "linear"),
        *(f"{key} = {setting(scenario[key])}" for key in numbers),
        *filter(traits.__getitem__, traits),
    ]
