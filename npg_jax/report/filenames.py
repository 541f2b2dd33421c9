"""The names of the files that a sweep writes, and which figures there will be.

They follow from the config and its metrics alone, so a sweep can check its folder before play.
"""

import itertools
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from npg_jax.store.metrics import MetricRecords, player_regrets
from npg_jax.store.names import (
    StoredConfig,
    deviation_rounds,
    has_rivals,
    prior_keys,
    scenario_named,
)
from npg_jax.store.results import RESULTS

SUMMARY = "summary.csv"
RANKING = "ranking.csv"
PAGE = "report.html"
FORMATS = ("png", "pdf")
_MOST_DEFAULT_FIGURES = 50


class Plot(NamedTuple):
    """One figure that a sweep will draw."""

    stem: str
    """The name of the figure's files, without a suffix."""
    scenarios: list[str]
    kind: str = "means"
    """One of `KINDS`. Any but the first is a companion, whose stem ends with its kind."""


KINDS = {
    "means": "Regret",
    "trials": "Final regret by trial",
    "markets": "Final regret by the trial's market",
    "competition": "Profit gain and retail price",
    "deviation": "Prices around a forced deviation",
}
"""What each kind of figure shows."""


def files(config: StoredConfig, metrics: MetricRecords, with_figures: bool) -> list[str]:
    """Return the names of all the files that a sweep of this config writes."""
    figures = [f"{plot.stem}.{suffix}" for plot in plots(config, metrics) for suffix in FORMATS]
    return [RESULTS, SUMMARY, RANKING, *([*figures, PAGE] if with_figures else [])]


def plots(config: StoredConfig, metrics: MetricRecords) -> list[Plot]:
    """Plan the figures that the config names, then one for each scenario that they leave out.

    If trials are saved, each figure has a companion that shows the spread of final regrets, and
    another that shows them by market if it has priors. Several retailers get a companion too, and
    so does a forced deviation. No two stems are the same, even on a file system that ignores case.
    """
    groups = list(config.get("figures", {}).items())
    named = {name for _, names in groups for name in names}
    others = [scenario["name"] for scenario in config["scenarios"] if scenario["name"] not in named]
    groups += [(name, [name]) for name in others[:_MOST_DEFAULT_FIGURES]]
    built_in = {name for name, metric in metrics.items() if not metric.is_own}
    has_trials = bool(config["save_trials"] and player_regrets(metrics))
    has_deviation = {"deviator_price", "rival_price"} <= built_in and any(
        deviation_rounds(config, entry["label"]) for entry in config["policies"]
    )
    has_companion: dict[str, Callable[[StoredConfig], object]] = {
        "trials": lambda scenario: has_trials,
        "markets": lambda scenario: has_trials and prior_keys(config, scenario),
        "competition": lambda scenario: "profit_gain" in built_in and has_rivals(config, scenario),
        "deviation": lambda scenario: has_deviation and has_rivals(config, scenario),
    }
    wanted = [Plot(file_stem(name), scenarios) for name, scenarios in groups]
    for (kind, suits), plot in itertools.product(has_companion.items(), wanted[:]):
        if chosen := [name for name in plot.scenarios if suits(scenario_named(config, name))]:
            wanted.append(Plot(f"{plot.stem}-{kind}", chosen, kind))
    planned: dict[str, Plot] = {}
    for plot in wanted:
        stem, copies = plot.stem, 1
        while stem.casefold() in planned:
            copies += 1
            stem = f"{plot.stem}-{copies}"
        planned[stem.casefold()] = plot._replace(stem=stem)
    return list(planned.values())


def file_stem(name: str) -> str:
    """Turn a name that a user chose into part of a file's name, which is safe on any system."""
    marks = "".join({letter for letter in name if unicodedata.category(letter).startswith("M")})
    stem = re.sub(rf"[^\w{marks}-]+", "_", name).strip("_-")[:50] or "unnamed"
    is_reserved_on_windows = re.fullmatch(r"(?i)con|prn|aux|nul|(com|lpt)\d", stem)
    return f"{stem}_" if is_reserved_on_windows else stem
