"""Final regret against one swept parameter, or as heat maps over two."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from npg_jax.report import style, wording
from npg_jax.store.results import preferred, swept


def draw(results: xr.Dataset, titles: list[str]) -> Figure:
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
