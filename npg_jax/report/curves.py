"""The leader's reward and regret over time, as in the paper's Fig. 5 and 8."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from npg_jax.report import style, wording
from npg_jax.report.ranking import dust
from npg_jax.store.results import preferred

_MOST_OVERLAID = 3
_COLUMNS = 4
_LEVEL: dict[str, Any] = {"color": style.INK, "linewidth": 0.8, "linestyle": (0, (1, 1.5))}
_LABELS = {
    "leader_reward": "Leader's reward per round",
    "leader_regret": "Leader's cumulative regret",
}


def draw(results: xr.Dataset, titles: list[str]) -> Figure:
    """A panel for each metric and scenario, and for each policy too when there are many."""
    policies = [wording.short(name) for name in results["policy"].values]
    metrics, is_overlaid = preferred(results, *_LABELS), len(policies) <= _MOST_OVERLAID
    rows = len(metrics) * math.ceil(len(policies) / _COLUMNS)
    height = 2.4 if is_overlaid else 0.3 + 0.3 * (len(metrics) == 1) + 1.35 * rows
    figure = Figure(figsize=(style.WIDTH, 0.4 + height * len(titles)))
    for index, part in enumerate(figure.subfigures(len(titles), 1, squeeze=False)[:, 0]):
        part.suptitle(titles[index])
        (_overlaid if is_overlaid else _multiples)(part, results.isel(scenario=index), metrics)
    keys: list[tuple[str, Any]]
    if is_overlaid:
        keys = [(name, Line2D([], [], **style.line(index))) for index, name in enumerate(policies)]
    else:
        keys = [("mean", Line2D([], [], color=style.BLUE))]
        if "leader_regret" in metrics:
            keys += [("other policies", Line2D([], [], color=style.GREY, linewidth=0.6))]
    if "q25" in results["statistic"]:
        keys += [("middle 50%", Patch(color=style.INK, alpha=0.2, linewidth=0))]
    if "leader_reward" in metrics:
        keys += [("equilibrium", Line2D([], [], **_LEVEL))]
    style.legend(figure, [key for _, key in keys], [label for label, _ in keys])
    return figure


def _curve(axes: Axes, cell: xr.Dataset, metric: str, look: dict[str, Any]) -> None:
    rounds, mean = cell["round"].values, cell[metric].sel(statistic="mean").values
    if "q25" in cell["statistic"]:
        low, high = cell[metric].sel(statistic=["q25", "q75"]).values
        axes.fill_between(rounds, low, high, color=look["color"], alpha=0.2, linewidth=0)
    axes.plot(rounds, mean, marker="o" if len(rounds) < 4 else None, **look)
    if metric == "leader_reward":
        axes.axhline(float(cell["equilibrium_profit"]), zorder=3, **_LEVEL)


def _overlaid(part: SubFigure, scenario: xr.Dataset, metrics: list[str]) -> None:
    horizon = int(scenario["round"][-1])
    for axes, metric in zip(part.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True):
        for index in range(scenario.sizes["policy"]):
            look = style.line(index) | {"zorder": 2.5 - index / 10}
            _curve(axes, scenario.isel(policy=index), metric, look)
        axes.set(xlabel="Round", ylabel=_LABELS.get(metric, wording.metric(metric)))
        if metric == "leader_reward" and horizon >= 500:
            _look_past_the_opening(axes, scenario)
        if horizon > 20_000:
            style.logarithmic(axes, "x")
        else:
            axes.set_xlim(-0.02 * horizon, 1.02 * horizon + (horizon < 4))
            axes.locator_params("x", integer=True, nbins=5)


def _look_past_the_opening(axes: Axes, scenario: xr.Dataset) -> None:
    """A few overstocked rounds must not flatten all the rest."""
    later = scenario["leader_reward"].sel(statistic="mean", round=slice(50, None))
    top = 1.3 * max(float(later.fillna(0).max()), float(scenario["equilibrium_profit"].max()))
    if axes.get_ylim()[1] > 2.5 * top:
        axes.set_ylim(0, top)


def _multiples(part: SubFigure, scenario: xr.Dataset, metrics: list[str]) -> None:
    """A column of panels for each policy, on common scales and a log axis of rounds."""
    names, span = scenario["policy"].values, (0.8, 1.25 * max(int(scenario["round"][-1]), 10))
    grid = part.subplots(len(metrics) * math.ceil(len(names) / _COLUMNS), _COLUMNS, squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        index, place = row // len(metrics) * _COLUMNS + column, row % len(metrics)
        if index >= len(names):
            axes.remove()
            continue
        metric, is_lowest = metrics[place], place == len(metrics) - 1
        axes.set(
            xlim=span, xlabel="Round" * is_lowest, ylabel=wording.metric(metric) * (not column)
        )
        axes.set_title(wording.short(names[index], 20) * (not place))
        style.logarithmic(axes, "x")
        (_regret_among_others if metric == "leader_regret" else _alone)(
            axes, scenario, metric, index
        )
        axes.tick_params(labelbottom=is_lowest, labelleft=not column)


def _alone(axes: Axes, scenario: xr.Dataset, metric: str, index: int) -> None:
    _curve(axes, scenario.isel(policy=index), metric, {"color": style.BLUE, "linewidth": 1.0})
    means = scenario[metric].sel(statistic="mean").fillna(0)
    level = float(scenario["equilibrium_profit"].max()) * (metric == "leader_reward")
    axes.set_ylim(1.08 * min(float(means.min()), 0), 1.08 * max(float(means.max()), level) or 1)


def _regret_among_others(axes: Axes, scenario: xr.Dataset, metric: str, index: int) -> None:
    regrets = scenario[metric].sel(statistic="mean").values
    level = float(scenario["equilibrium_profit"].max())
    axes.plot(scenario["round"], regrets.T, color=style.GREY, linewidth=0.6)
    _curve(axes, scenario.isel(policy=index), metric, {"color": style.BLUE})
    axes.set_ylim(level / 4, 2 * np.nanmax(regrets, initial=10 * level))
    style.logarithmic(axes, "y")
    if regrets[index, -1] < level / 4:
        total = regrets[index, -1] * (regrets[index, -1] > float(dust(scenario).max()))
        note = f"{wording.number(total, 2)} in all"
        axes.text(0.97, 0.05, note, transform=axes.transAxes, ha="right", color=style.BLUE)
