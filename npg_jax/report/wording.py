"""Numbers and names as text, for the tables, figures and messages at the end of the flow."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from npg_jax.market.scenario import COMPETITION_KEYS, COUNTS, KEYS, PAYMENTS, kind_of
from npg_jax.market.variation import KEYS_BY_DRIFT_KIND
from npg_jax.store.names import (
    FROM_PYTHON,
    OF_SCENARIO,
    StoredConfig,
    drift_of,
    noise_of,
    point_label,
)

if TYPE_CHECKING:  # `npg equilibrium` uses this module, and must not wait for xarray.
    from npg_jax.store.metrics import MetricRecord

_SYMBOLS = {"theta0": "θ₀", "theta1": "θ₁", "sigma": "σ", "kappa": "κ"}
_TITLE_WIDTH = 95  # The characters that fit across a figure.


def number(value: float, digits: int = 4) -> str:
    """Write a number to about `digits` significant digits, with an exponent only if extreme."""
    if value and not 1e-3 <= abs(value) < 1e9:
        return f"{value:.{min(digits, 3)}g}"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0
    return f"{value:,.{decimals}f}"


def parameter_value(value: float | str) -> str:
    """Write the value of a parameter, with no trailing zeros."""
    if isinstance(value, str):
        return value
    if str(value) in ("True", "False"):  # NumPy's booleans are not instances of `bool`.
        return str(value).lower()
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"


def with_error(value: float, error: float) -> str:
    """Write `value ± error`, with both rounded to the second significant digit of the error."""
    if error <= 1e-6 * abs(value) or not 1e-5 <= error < 1e8:
        return number(value) + (f" ± {error:.2g}" if error > 1e-6 * abs(value) else "")
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:,.{decimals}f} ± {error:,.{decimals}f}"


def percent(share: float) -> str:
    """Write a share as a percentage. NaN gives empty text."""
    if math.isnan(share):
        return ""
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"


def count(quantity: int, noun: str) -> str:
    """Write a quantity with its noun, as in "1 cell" or "2,000 cells"."""
    return f"{quantity:,} {noun}{'' if quantity == 1 else 's'}"


def joined(names: Sequence[str]) -> str:
    """Write some names as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def span(quantities: Collection[int], noun: str) -> str:
    """Write the range of some quantities, as in "1,000 to 4,000 trials" or "500 trials"."""
    low, high = min(quantities), max(quantities)
    return count(high, noun) if low == high else f"{low:,} to {count(high, noun)}"


def short(name: str, longest: int = 32) -> str:
    """Cut a name to at most `longest` characters, with an ellipsis if any are lost."""
    return name if len(name) <= longest else f"{name[: longest - 1]}…"


def symbol(key: str) -> str:
    """Return the paper's symbol for a parameter, or the parameter's key if it has none."""
    return _SYMBOLS.get(key.removeprefix(OF_SCENARIO), key)


def axis_label(key: str) -> str:
    """Write a parameter for an axis: its symbol, or else its key in words, as "Revenue share"."""
    name = symbol(key).removeprefix(OF_SCENARIO)
    return (
        name[0].upper() + name[1:].replace("_", " ") if name.isascii() and "." not in name else name
    )


def assignment(key: str, value: float | str | StoredConfig) -> str:
    """Write a parameter with its value, prior or menu, as in "σ = 3.2" or "σ ~ U(2, 6)"."""
    if isinstance(value, dict):
        ((kind, ends),) = value.items()
        if kind == "menu":
            listed = ", ".join(map(parameter_value, ends))
            return f"{symbol(key)} ∈ {{{listed if len(ends) < 6 else count(len(ends), 'share')}}}"
        name = "U" if kind == "uniform" else "log-U"
        low, high = (parameter_value(end).replace(",", "") for end in ends)
        return f"{symbol(key)} ~ {name}({low}, {high})"
    return f"{symbol(key)} = {parameter_value(value)}"


def counted_rounds(config: StoredConfig) -> str:
    """Write the rounds that totals count, as in "rounds 31 to 104", or nothing if they all do."""
    warmup = config.get("warmup")
    return f"rounds {warmup + 1:,} to {config['horizon']:,}" if warmup else ""


def metric(record: "MetricRecord") -> str:
    """Return the label of a metric, short enough for an axis."""
    return short(record.label)


def final(record: "MetricRecord") -> str:
    """Return the label of a metric's value in the last round."""
    label, is_regret = metric(record), record.role.endswith("regret")
    if is_regret:
        return label.replace(" regret", " final regret")
    return label if record.is_ratio or "total" in label else f"{label}, last round"


def over_time(record: "MetricRecord") -> str:
    """Return the label of a metric's curve, which tells a reward from a cumulative regret."""
    label = metric(record)
    if record.role == "main regret":
        return label.replace(" regret", " cumulative regret")
    return f"{label} per round" if record.role == "reward" else label


def market(scenario: StoredConfig, grid: StoredConfig) -> str:
    """Write a figure's title: the scenario's name, and the parameters that `grid` does not vary."""
    fixed = scenario | {key: grid[key][0] for key in grid if key in KEYS or key in scenario}
    shown = {key: value for key, value in fixed.items() if len(grid.get(key, [])) < 2}
    if isinstance(noise := shown.get("noise"), dict):
        shown["noise"] = {key: x for key, x in noise.items() if f"noise.{key}" not in grid}
    parts = [assignment(key, shown[key]) for key in _SYMBOLS if has_meaning(key, shown)]
    parts += further_keys(shown)
    name = short(scenario["name"])
    lines = [f"{name}:"]
    for part in parts:
        if len(lines[-1]) + len(part) > _TITLE_WIDTH:
            lines.append("")
        lines[-1] += f" {part},"
    return "\n".join(line.strip() for line in lines)[:-1]


def has_meaning(key: str, scenario: StoredConfig) -> bool:
    """Tell whether a scenario has this key and uses it. Counts do not use `sigma`."""
    return key in scenario and not (key == "sigma" and kind_of(noise_of(scenario)) in COUNTS)


def further_keys(scenario: StoredConfig) -> list[str]:
    """Return a phrase for each way in which a scenario differs from the paper's kind of market."""
    phrases = []
    demand = scenario.get("demand", "linear")
    if demand != "linear":
        phrases += ["own curve" if demand == FROM_PYTHON else short(demand.rpartition(":")[2], 16)]
    if (noise := noise_of(scenario)) != "normal":
        is_named = isinstance(kind := kind_of(noise), str) and kind != FROM_PYTHON
        name = "residual" if kind == "table" else point_label(noise, 4) if is_named else "own"
        phrases.append(f"{short(name, 40)} noise")
    others = (key for key in scenario if key not in ("name", *KEYS))
    curve_keys = [key for key in others if not isinstance(scenario[key], list | tuple)]
    costs = [key for key in PAYMENTS if scenario.get(key)]
    phrases += [assignment(key, scenario[key]) for key in curve_keys + costs]
    if scenario.get("retailers") != 1:
        phrases += [assignment(key, scenario[key]) for key in COMPETITION_KEYS if scenario.get(key)]
    if not scenario.get("sigma_known", True):
        phrases.append("σ unknown")
    if scenario.get("observe") == "sales":
        phrases.append("sales only")
    if features := scenario.get("features"):
        phrases.append(count(len(features), "feature"))
    kinds = (change["kind"] for change in drift_of(scenario))
    names = (kind if kind in KEYS_BY_DRIFT_KIND else "own drift" for kind in kinds)
    for kind, times in Counter(names).items():
        phrases.append(count(times, kind) if times > 1 else kind)
    return phrases
