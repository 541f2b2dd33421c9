"""The leader's reward and regret over time, as in the paper's Fig. 5 and 8."""

import math
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from npg_jax.report import style, wording

_MOST_OVERLAID = 3
_COLUMNS = 4
_LEVEL: dict[str, Any] = {"color": style.INK, "linewidth": 0.8, "linestyle": (0, (1, 1.5))}
_LABELS = {
    "leader_reward": "Leader's reward per round",
    "leader_regret": "Leader's cumulative regret",
}


def draw(results: xr.Dataset, titles: list[str]) -> Figure:
    """Two panels for each scenario, or two for each policy when there are many."""
    policies = [wording.short(name) for name in results["policy"].values]
    is_overlaid = len(policies) <= _MOST_OVERLAID
    height = 2.4 if is_overlaid else 0.3 + 2.7 * math.ceil(len(policies) / _COLUMNS)
    figure = Figure(figsize=(style.WIDTH, 0.4 + height * len(titles)))
    for index, part in enumerate(figure.subfigures(len(titles), 1, squeeze=False)[:, 0]):
        part.suptitle(titles[index])
        (_overlaid if is_overlaid else _multiples)(part, results.isel(scenario=index))
    keys: list[tuple[str, Any]]
    if is_overlaid:
        keys = [(name, Line2D([], [], **style.line(index))) for index, name in enumerate(policies)]
    else:
        keys = [("mean", Line2D([], [], color=style.BLUE))]
        keys += [("other policies", Line2D([], [], color=style.GREY, linewidth=0.6))]
    keys += [("middle 50%", Patch(color=style.INK, alpha=0.2, linewidth=0))]
    keys += [("equilibrium", Line2D([], [], **_LEVEL))]
    style.legend(figure, [key for _, key in keys], [label for label, _ in keys])
    return figure


def _curve(axes: Axes, cell: xr.Dataset, metric: str, look: dict[str, Any]) -> None:
    rounds = cell["round"].values
    mean, low, high = cell[metric].sel(statistic=["mean", "q25", "q75"]).values
    axes.fill_between(rounds, low, high, color=look["color"], alpha=0.2, linewidth=0)
    axes.plot(rounds, mean, marker="o" if len(rounds) < 4 else None, **look)
    if metric == "leader_reward":
        axes.axhline(float(cell["equilibrium_profit"]), zorder=3, **_LEVEL)


def _overlaid(part: SubFigure, scenario: xr.Dataset) -> None:
    horizon = int(scenario["round"][-1])
    for axes, (metric, label) in zip(part.subplots(1, 2), _LABELS.items(), strict=True):
        for index in range(scenario.sizes["policy"]):
            look = style.line(index) | {"zorder": 2.5 - index / 10}
            _curve(axes, scenario.isel(policy=index), metric, look)
        axes.set(xlabel="Round", ylabel=label)
        if horizon > 20_000:
            style.logarithmic(axes, "x")
        else:
            axes.set_xlim(-0.02 * horizon, 1.02 * horizon + (horizon < 4))
            axes.locator_params("x", integer=True, nbins=5)


def _multiples(part: SubFigure, scenario: xr.Dataset) -> None:
    """Log axes on common scales, each policy in front of the others."""
    names, rounds = scenario["policy"].values, scenario["round"].values
    regrets = scenario["leader_regret"].sel(statistic="mean").values
    level = float(scenario["equilibrium_profit"].max())
    top = 1.08 * max(level, float(scenario["leader_reward"].sel(statistic="mean").max()))
    grid = part.subplots(2 * math.ceil(len(names) / _COLUMNS), _COLUMNS, squeeze=False)
    for index in range(grid.size // 2):
        row, column = divmod(index, _COLUMNS)
        reward, regret = grid[2 * row : 2 * row + 2, column]
        if index >= len(names):
            reward.remove()
            regret.remove()
            continue
        cell = scenario.isel(policy=index)
        regret.plot(rounds, regrets.T, color=style.GREY, linewidth=0.6)
        _curve(reward, cell, "leader_reward", {"color": style.BLUE, "linewidth": 1.0})
        _curve(regret, cell, "leader_regret", {"color": style.BLUE})
        span = (0.8, 1.25 * max(rounds[-1], 10))
        reward.set(title=wording.short(names[index], 20), xlim=span, ylim=(0, top))
        regret.set(xlabel="Round", xlim=span, ylim=(level / 4, 2 * max(regrets.max(), 10 * level)))
        style.logarithmic(reward, "x")
        style.logarithmic(regret, "xy")
        if regrets[index, -1] < level / 4:
            note = f"{wording.number(regrets[index, -1], 2)} in all"
            regret.text(0.97, 0.05, note, transform=regret.transAxes, ha="right", color=style.BLUE)
        reward.tick_params(labelbottom=False, labelleft=column == 0)
        regret.tick_params(labelleft=column == 0)
        if column == 0:
            reward.set_ylabel("Leader's reward")
            regret.set_ylabel("Leader's regret")
