"""The names of the files that a sweep writes, and which figures there will be.

They follow from the config alone, so a sweep can check its output folder before it plays.
"""

import re
import unicodedata
from typing import NamedTuple

from npg_jax.store.names import REGRETS, StoredConfig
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


def files(config: StoredConfig, with_figures: bool) -> list[str]:
    """Return the names of all the files that a sweep of this config writes."""
    figures = [f"{plot.stem}.{suffix}" for plot in plots(config) for suffix in FORMATS]
    return [RESULTS, SUMMARY, RANKING, *([*figures, PAGE] if with_figures else [])]


def plots(config: StoredConfig) -> list[Plot]:
    """Plan the figures that the config names, then one for each scenario that they leave out.

    If trials are saved, each figure has a companion that shows the spread of final regrets. No two
    stems are the same, even on a file system that ignores case.
    """
    groups = list(config.get("figures", {}).items())
    named = {name for _, names in groups for name in names}
    others = [scenario["name"] for scenario in config["scenarios"] if scenario["name"] not in named]
    groups += [(name, [name]) for name in others[:_MOST_DEFAULT_FIGURES]]
    has_regret = {"leader_regret", "follower_regret"} & set(config.get("metrics", REGRETS))
    planned: dict[str, Plot] = {}
    for of_trials in (False, True) if config["save_trials"] and has_regret else (False,):
        for name, scenarios in groups:
            stem = base = file_stem(name) + ("-trials" if of_trials else "")
            copies = 1
            while stem.casefold() in planned:
                copies += 1
                stem = f"{base}-{copies}"
            planned[stem.casefold()] = Plot(stem, scenarios, of_trials)
    return list(planned.values())


def file_stem(name: str) -> str:
    """Turn a name that a user chose into part of a file's name, which is safe on any system."""
    marks = "".join({letter for letter in name if unicodedata.category(letter).startswith("M")})
    stem = re.sub(rf"[^\w{marks}-]+", "_", name).strip("_-")[:50] or "unnamed"
    is_reserved_on_windows = re.fullmatch(r"(?i)con|prn|aux|nul|(com|lpt)\d", stem)
    return f"{stem}_" if is_reserved_on_windows else stem
