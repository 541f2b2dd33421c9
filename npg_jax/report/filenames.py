"""Which files a config's results are published as."""

import re
import unicodedata
from typing import Any, NamedTuple

from npg_jax.store.names import REGRETS
from npg_jax.store.results import RESULTS

SUMMARY, RANKING, PAGE = "summary.csv", "ranking.csv", "report.html"
FORMATS = ("png", "pdf")
MOST_DEFAULT_FIGURES = 50


class Plot(NamedTuple):
    stem: str
    scenarios: list[str]
    of_trials: bool
    """Whether it shows the spread of final regrets, in place of curves or a grid."""


def plots(config: dict[str, Any]) -> list[Plot]:
    """The figures that the config names, then one for each scenario that those leave out."""
    groups = list(config.get("figures", {}).items())
    named = {name for _, names in groups for name in names}
    others = [scenario["name"] for scenario in config["scenarios"] if scenario["name"] not in named]
    groups += [(name, [name]) for name in others[:MOST_DEFAULT_FIGURES]]
    planned: dict[str, Plot] = {}
    has_finals = config["save_trials"] and any(
        r in config.get("metrics", REGRETS) for r in REGRETS[::2]
    )
    for of_trials in (False, True) if has_finals else (False,):
        for name, scenarios in groups:
            stem = base = file_stem(name) + ("-trials" if of_trials else "")
            while stem.casefold() in planned:
                stem = f"{base}-{int(stem.removeprefix(base)[1:] or 1) + 1}"
            planned[stem.casefold()] = Plot(stem, scenarios, of_trials)
    return list(planned.values())


def files(config: dict[str, Any], with_figures: bool) -> list[str]:
    figures = [f"{plot.stem}.{suffix}" for plot in plots(config) for suffix in FORMATS]
    return [RESULTS, SUMMARY, RANKING, *([*figures, PAGE] if with_figures else [])]


def file_stem(name: str) -> str:
    """A user's name as part of a file's, on any system, and never a path."""
    marks = "".join({letter for letter in name if unicodedata.category(letter).startswith("M")})
    stem = re.sub(rf"[^\w{marks}-]+", "_", name).strip("_-")[:50] or "unnamed"
    return f"{stem}_" if re.fullmatch(r"(?i)con|prn|aux|nul|(com|lpt)\d", stem) else stem
