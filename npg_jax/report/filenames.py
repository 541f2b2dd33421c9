"""The names of the files that a sweep writes, and which figures there will be.

They follow from the config and its metrics alone, so a sweep can check its folder before play.
"""

import re
import unicodedata
from typing import NamedTuple

from npg_jax.store.metrics import MetricRecords, player_regrets
from npg_jax.store.names import StoredConfig, prior_keys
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
    of_trials: bool
    """Whether the figure shows the spread of final regrets, in place of curves or a grid."""
    by_market: bool = False
    """Whether it shows those regrets against what each trial drew from the priors."""


def files(config: StoredConfig, metrics: MetricRecords, with_figures: bool) -> list[str]:
    """Return the names of all the files that a sweep of this config writes."""
    figures = [f"{plot.stem}.{suffix}" for plot in plots(config, metrics) for suffix in FORMATS]
    return [RESULTS, SUMMARY, RANKING, *([*figures, PAGE] if with_figures else [])]


def plots(config: StoredConfig, metrics: MetricRecords) -> list[Plot]:
    """Plan the figures that the config names, then one for each scenario that they leave out.

    If trials are saved, each figure has a companion that shows the spread of final regrets, and
    another that shows them by market if it has priors. No two stems are the same, even on a file
    system that ignores case.
    """
    groups = list(config.get("figures", {}).items())
    named = {name for _, names in groups for name in names}
    others = [scenario["name"] for scenario in config["scenarios"] if scenario["name"] not in named]
    groups += [(name, [name]) for name in others[:_MOST_DEFAULT_FIGURES]]
    wanted = [Plot(file_stem(name), scenarios, of_trials=False) for name, scenarios in groups]
    if config["save_trials"] and player_regrets(metrics):
        with_priors = {x["name"] for x in config["scenarios"] if prior_keys(config, x)}
        spreads = [Plot(f"{x.stem}-trials", x.scenarios, of_trials=True) for x in wanted]
        by_market = [
            Plot(f"{x.stem}-markets", chosen, of_trials=True, by_market=True)
            for x in wanted
            if (chosen := [name for name in x.scenarios if name in with_priors])
        ]
        wanted += spreads + by_market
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
