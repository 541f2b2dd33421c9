"""Every figure of a sweep.

The leader's reward and regret over time, as in the paper's Fig. 5 and 8.

Final regret against one swept parameter, or as heat maps over two.

How final regret is spread over trials. A few lost trials can drive a mean.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from npg_jax.report import filenames, style, wording
from npg_jax.report.ranking import rounding_floor
from npg_jax.store.results import config_of, failed, preferred, swept


def titles(results: xr.Dataset) -> dict[str, str]:
    """Of each scenario's figures."""
    config = config_of(results)
    found = {
        entry["name"]: wording.market(entry, config.get("grid", {}))
        for entry in config["scenarios"]
    }
    for name, has_failed in failed(results).any(swept(results)).to_pandas().iterrows():
        if policies := wording.short(", ".join(has_failed.index[has_failed]), 60):
            found[name] += f"\nfailed, and not drawn: {policies}"
    return found


def names(results: xr.Dataset) -> str:
    """All of the user's text that figures show."""
    return "".join(
        [*titles(results).values(), *results["policy"].values, *map(str, results.variables)]
    )


def render_all(results: xr.Dataset) -> Iterator[tuple[filenames.Plot, dict[str, bytes]]]:
    title_of, texts = titles(results), names(results)
    plain = results.squeeze([dim for dim in swept(results) if results.sizes[dim] == 1], drop=True)
    for plot in filenames.plots(config_of(results)):
        draw = draw_distributions if plot.of_trials else draw_grid if swept(plain) else draw_curves
        with style.house_style(texts):
            chosen = plain.sel(scenario=plot.scenarios)
            files = style.render(draw(chosen, [title_of[name] for name in plot.scenarios]))
        yield plot, files


_MOST_OVERLAID = 3
_COLUMNS = 4
_LEVEL: dict[str, Any] = {"color": style.INK, "linewidth": 0.8, "linestyle": (0, (1, 1.5))}
_LABELS = {
    "leader_reward": "Leader's reward per round",
    "leader_regret": "Leader's cumulative regret",
}


def draw_curves(results: xr.Dataset, titles: list[str]) -> Figure:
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
        total = regrets[index, -1] * (regrets[index, -1] > float(rounding_floor(scenario).max()))
        note = f"{wording.number(total, 2)} in all"
        axes.text(0.97, 0.05, note, transform=axes.transAxes, ha="right", color=style.BLUE)


def draw_grid(results: xr.Dataset, titles: list[str]) -> Figure:
    """With more than two parameters, the two longest are drawn and the rest averaged over."""
    dims, policies = swept(results), results["policy"].values
    shown = [dim for dim in dims if dim in sorted(dims, key=lambda d: -results.sizes[d])[:2]]
    hidden = [dim for dim in dims if dim not in shown]
    metrics = preferred(results, "leader_regret", "follower_regret")
    final = results[metrics].isel(round=-1).sortby(shown)
    columns = min(len(policies), 2 if len(policies) == 4 else 3)
    height = (
        2.6
        if len(shown) == 1
        else 0.4 + (3.6 - 0.45 * columns) * math.ceil(len(policies) / columns)
    )
    below = 0.3 * math.ceil(len(policies) / 4) if len(shown) == 1 else 0
    figure = Figure(figsize=(style.WIDTH, below + height * len(titles)))
    for index, part in enumerate(figure.subfigures(len(titles), 1, squeeze=False)[:, 0]):
        part.suptitle(titles[index] + (f"\nmean over {', '.join(hidden)}" if hidden else ""))
        scenario = final.isel(scenario=index)
        if len(shown) == 1:
            for axes, metric in zip(
                part.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True
            ):
                _lines(axes, scenario[metric], shown[0])
        else:
            means = scenario[metrics[0]].sel(statistic="mean").mean(hidden)
            _heat_maps(part, means.transpose("policy", *shown[::-1]), columns)
    if len(shown) == 1:
        handles = [Line2D([], [], **style.line(index)) for index in range(len(policies))]
        band = Patch(color=style.INK, alpha=0.2, linewidth=0)
        style.legend(figure, [*handles, band], [*map(wording.short, policies), "95% interval"])
    return figure


def _label(dim: str) -> str:
    return wording.SYMBOLS.get(dim, dim)


def _spans_decades(values: np.ndarray) -> bool:
    known = values[~np.isnan(values)] if values.dtype.kind in "if" else np.zeros(0)
    return known.size > 0 and 0 < 20 * known.min() <= known.max()


def _lines(axes: Axes, regret: xr.DataArray, dim: str) -> None:
    points = regret[dim].values
    points = np.array([*map(wording.setting, points)]) if points.dtype == bool else points
    means, errors = regret.sel(statistic=["mean", "stderr"]).transpose("statistic", ...).values
    for index, (mean, error) in enumerate(zip(means, 1.96 * errors, strict=True)):
        look = style.line(index)
        axes.fill_between(points, mean - error, mean + error, color=look["color"], alpha=0.2, lw=0)
        axes.plot(points, mean, marker="o" if len(points) <= 25 else None, markersize=3, **look)
    axes.set(xlabel=_label(dim), ylabel=wording.final(str(regret.name)))
    # Log only if the points are nearer to even that way.
    if _spans_decades(points) and np.median(points) < (points.min() + points.max()) / 3:
        style.logarithmic(axes, "x")
    if _spans_decades(means):
        style.logarithmic(axes, "y")


def _heat_maps(part: SubFigure, means: xr.DataArray, columns: int) -> None:
    names, is_log = means["policy"].values, _spans_decades(means.values)
    low, high = (float(means.min()), float(means.max())) if means.notnull().any() else (0.0, 1.0)
    norm = LogNorm(low, high) if is_log else Normalize(low, high if high > low else low + 1)
    grid = part.subplots(math.ceil(len(names) / columns), columns, squeeze=False).ravel()
    for axes in grid[len(names) :]:
        axes.remove()
    for index, (axes, name) in enumerate(zip(grid, names, strict=False)):
        axes.grid(False)
        image = axes.pcolormesh(means.values[index], norm=norm, cmap="viridis", rasterized=True)
        axes.set_title(wording.short(name, 24))
        _cell_ticks(axes.xaxis, means, str(means.dims[2]), most=10 // columns + 1)
        _cell_ticks(axes.yaxis, means, str(means.dims[1]), most=7)
    bar = part.colorbar(
        image, ax=list(grid[: len(names)]), label=wording.final(str(means.name)), aspect=30
    )
    if is_log:
        style.label_logarithmically(bar.ax.yaxis)


def _cell_ticks(axis: Axis, means: xr.DataArray, dim: str, most: int) -> None:
    points = means[dim].values
    at = np.arange(0, len(points), math.ceil(len(points) / most))
    rounded = [x if isinstance(x, str | np.bool_) else float(f"{x:.3g}") for x in points[at]]
    labels = rounded if len(set(rounded)) == len(at) else points[at]
    axis.set_ticks(at + 0.5, [wording.setting(x) for x in labels])
    axis.set_label_text(_label(dim))


_MEAN: dict[str, Any] = {"color": style.RED, "marker": "D", "markersize": 4, "linestyle": "none"}
_MEDIAN: dict[str, Any] = {"color": style.INK, "marker": "|", "markersize": 9, "linestyle": "none"}


def draw_distributions(results: xr.Dataset, titles: list[str]) -> Figure:
    """A histogram for each policy. Heights are log counts, so that a single trial shows."""
    names = [wording.short(name, 24) for name in results["policy"].values]
    regret = "leader_regret" if "leader_regret" in results else "follower_regret"
    pooled = f"\npooled over {', '.join(swept(results))}" if swept(results) else ""
    figure = Figure(figsize=(style.WIDTH, 0.3 + (1.1 + 0.4 * len(names)) * len(titles)))
    for index, axes in enumerate(figure.subplots(len(titles), 1, squeeze=False)[:, 0]):
        scenario = results.isel(scenario=index)
        finals = scenario[f"final_{regret}"].values.reshape(len(names), -1)
        _histograms(axes, finals, floor=float(scenario["equilibrium_profit"].min()) / 10)
        axes.set_yticks(-np.arange(len(names)), names)
        axes.set(title=titles[index] + pooled, xlabel=f"{wording.final(regret)} in one trial")
    handles = [Patch(color=style.SKY), Line2D([], [], **_MEDIAN), Line2D([], [], **_MEAN)]
    style.legend(figure, handles, ["trials (log count)", "median", "mean"])
    return figure


def _histograms(axes: Axes, finals: np.ndarray, floor: float) -> None:
    """Regrets below `floor` are drawn at it."""
    known = (
        np.maximum(finals[~np.isnan(finals)], floor)
        if np.isfinite(finals).any()
        else np.array([floor])
    )
    edges = np.geomspace(float(known.min()) / 1.2, float(known.max()) * 1.2, 121)
    for row, every in enumerate(finals):
        if not (every := every[~np.isnan(every)]).size:
            continue
        regrets = np.maximum(every, floor)
        heights = np.log1p(np.histogram(regrets, edges)[0]) / np.log1p(len(regrets))
        axes.stairs(0.85 * heights - row, edges, baseline=-row, fill=True, color=style.SKY)
        axes.plot(np.median(regrets), -row, **_MEDIAN)
        axes.plot(max(every.mean(dtype=float), floor), -row, **_MEAN)
        if every.max() < floor:
            axes.annotate("or less", (floor, -row), xytext=(8, 3), textcoords="offset points")
    axes.set_ylim(0.7 - len(finals), 1)
    style.logarithmic(axes, "x")
