"""How final regret is spread over trials. A few lost trials can drive a mean."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from npg_jax.report import style, wording
from npg_jax.store.results import swept

_MEAN: dict[str, Any] = {"color": style.RED, "marker": "D", "markersize": 4, "linestyle": "none"}
_MEDIAN: dict[str, Any] = {"color": style.INK, "marker": "|", "markersize": 9, "linestyle": "none"}


def draw(results: xr.Dataset, titles: list[str]) -> Figure:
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
