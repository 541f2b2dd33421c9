"""The drawing behind `npg_jax.plot`: any metrics of any selection of results.

Unlike the fixed figures of a sweep, this figure goes to the user, who may also supply its axes.
"""

import contextlib
import io
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias, cast

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import AbstractPathEffect, Normal
from matplotlib.text import Text

from npg_jax.errors import InputError
from npg_jax.report import style, wording
from npg_jax.store.metrics import MetricRecord, metrics_of
from npg_jax.store.names import jump_rounds
from npg_jax.store.results import config_of, swept

GivenAxes: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None
_Legend: TypeAlias = list[tuple[str, Artist]]
"""The label and the key of each entry of a legend."""
_MOST_LINES = 16
_MOST_PANELS = 24
_BAND_ALPHA = 0.15


def draw(results: xr.Dataset, metric: str, log: bool, ax: GivenAxes) -> Figure:
    """Draw a metric against the round, with a panel for each scenario. See `npg_jax.plot`.

    If there is only one round, or a grid would give too many lines, the last round is drawn against
    the first swept parameter or, without one, against the policy.
    """
    scenarios, is_crowded = results.sizes["scenario"], results["cell_key"][0].size > _MOST_LINES
    with _drawing(results, [metric], ax) as font:
        panels = _new_panels(scenarios, scenarios) if ax is None else list(np.asarray(ax).flat)
        if len(panels) not in (1, scenarios):
            raise InputError(f"Give one axes, or one for each of the {scenarios} scenarios.")
        for index, axes in enumerate(panels):
            shown = results if len(panels) == 1 else results.isel(scenario=[index])
            keys = _metric_panel(axes, shown, metric, is_crowded, log, font, is_new=ax is None)
            if index == 0:
                labels, handles = zip(*keys, strict=True)
                _set_font(axes.legend(handles, labels, fontsize="small"), font)
    return cast(Figure, panels[0].get_figure(root=True))


def draw_several(results: xr.Dataset, metrics: list[str], log: bool, ax: GivenAxes) -> Figure:
    """Draw a panel for each scenario and metric, with one legend below them all.

    If a parameter was swept, the last round is drawn against it.
    """
    pairs = list(itertools.product(range(results.sizes["scenario"]), metrics))
    with _drawing(results, metrics, ax) as font:
        panels = _new_panels(len(pairs), len(metrics)) if ax is None else list(np.asarray(ax).flat)
        if len(panels) != len(pairs):
            raise InputError(f"Give {len(pairs)} axes, one for each scenario and metric.")
        for axes, (index, metric) in zip(panels, pairs, strict=True):
            shown = results.isel(scenario=[index])
            keys = _metric_panel(axes, shown, metric, True, log, font, is_new=ax is None)
            if results.sizes["scenario"] == 1:
                axes.set_title("")
        figure = cast(Figure, panels[0].get_figure(root=True))
        if figure.get_layout_engine() is None:  # Only this layout makes room for the legend.
            figure.set_layout_engine("constrained")
        labels, handles = zip(*keys, strict=True)  # They are the same in every panel.
        _set_font(style.legend(figure, handles, labels), font)
    return figure


@contextlib.contextmanager
def _drawing(results: xr.Dataset, metrics: list[str], ax: GivenAxes) -> Iterator[style.Options]:
    """Apply the package's look unless the user gave axes, and yield the options for all text."""
    labels = [_record(results, metric).label for metric in metrics]
    text = "".join(map(str, [*labels, *results["scenario"].values, *results["policy"].values]))
    with style.figure_style(text) if ax is None else contextlib.nullcontext():
        families = style.families_for(text)
        yield {"parse_math": False} | ({"fontfamily": families} if len(families) > 1 else {})


def _record(results: xr.Dataset, metric: str) -> MetricRecord:
    return metrics_of(results).get(metric, MetricRecord(metric))


def _is_total(results: xr.Dataset, metric: str) -> bool:
    """Tell whether a metric is summed over the rounds, even if its groups were selected away."""
    record = _record(results, metric)
    is_built_in_total = not record.is_own and (record.higher_is_better or "regret" in record.role)
    return record.is_ratio or is_built_in_total or f"grouped_{metric}" in results


def _set_font(legend: Legend, font: style.Options) -> None:
    for text in legend.get_texts():
        text.set(**font)


def _new_panels(count: int, together: int) -> list[Axes]:
    """Make a figure of `count` panels, in which each run of `together` panels starts a new row."""
    if count > _MOST_PANELS:
        raise InputError(f"{count} panels are too many to draw. Select up to {_MOST_PANELS}.")
    (rows, columns), runs = style.panel_shape(together), count // together
    size = (min(2 + 2.8 * columns, 9), 0.5 + 2.8 * rows * runs)
    figure = _StandaloneFigure(figsize=size, layout="constrained")
    places = (run * rows * columns + i + 1 for run in range(runs) for i in range(together))
    return [figure.add_subplot(rows * runs, columns, place) for place in places]


def _metric_panel(
    axes: Axes,
    results: xr.Dataset,
    metric: str,
    prefers_parameter: bool,
    log: bool,
    font: style.Options,
    is_new: bool,
) -> _Legend:
    """Draw one metric in one panel, and return the entries that its legend needs.

    Args:
        axes: The panel.
        results: The cells to draw.
        metric: The metric's name.
        prefers_parameter: Whether to draw against a swept parameter, if there is one.
        log: Whether both axes are logarithmic.
        font: Matplotlib's options for text.
        is_new: Whether the panel is the package's own, and not one that the user gave.
    """
    values, label = results[metric], wording.short(_record(results, metric).label)
    if "statistic" not in values.dims:
        values = values.expand_dims(statistic=["mean"])
    grid = [dim for dim in swept(results) if results.sizes[dim] > 1]
    config = config_of(results) if "config" in results.attrs else None
    x, last = "round", int(values["round"][-1])
    if values.sizes["round"] == 1 or (grid and prefers_parameter):
        values, x = values.isel(round=[-1]), grid[0] if grid else "policy"
    warmup = config.get("warmup") if config and _is_total(results, metric) else None
    if x != "round":
        label += f", rounds {warmup + 1:,} to {last:,}" if warmup else f", round {last:,}"
    elif warmup:
        label += f", from round {warmup + 1:,}"
    keys = _lines(axes, values.rename(label), x, log, font)
    if x == "round" and config:
        for name in values["scenario"].values.tolist():
            jumps = jump_rounds(config, name)
            style.mark_jumps(axes, [at for at in jumps if values["round"][0] <= at <= last])
    if is_new and log:
        style.logarithmic(axes, "xy" if values[x].dtype.kind in "if" else "y")
    return keys


def _lines(axes: Axes, values: xr.DataArray, x: str, log: bool, font: style.Options) -> _Legend:
    """Draw `values` against the dimension `x`, with a line for each combination of the others.

    The name of `values` labels the vertical axis.
    """
    dims = [str(dim) for dim in values.dims if dim not in (x, "statistic")]
    varied = [dim for dim in dims if values.sizes[dim] > 1]
    if math.prod(values.sizes[dim] for dim in varied) > 4 * _MOST_LINES:
        raise InputError(f"There are too many lines to draw. Select one {varied[-1]}.")
    is_categorical = values[x].dtype.kind not in "if"
    points = np.arange(values.sizes[x]) if is_categorical else values[x].values
    statistics = values["statistic"].values.tolist()
    statistic = "mean" if "mean" in statistics else statistics[0]
    has_band = x == "round" and {"q25", "q75"} <= {*statistics}
    has_bars = x != "round" and {"mean", "stderr"} <= {*statistics}
    keys: list[Artist] = []
    for index, combination in enumerate(itertools.product(*(values[dim].values for dim in dims))):
        selection = dict(zip(dims, combination, strict=True))
        curve = values.sel(selection)
        centre = curve.sel(statistic=statistic).values
        look = style.line(index)
        if x != "round":
            look |= {"marker": "o", "markersize": 3}
        if is_categorical:
            look["linestyle"] = "none"
        parts = [_label(dim, at) for dim, at in selection.items() if dim in [*varied, "policy"]]
        look["label"] = ", ".join(parts) or statistic
        keys += axes.plot(points, np.where(log & (centre <= 0), np.nan, centre), **look)
        if has_band:
            band = curve.sel(statistic=["q25", "q75"]).values
            axes.fill_between(points, *band, color=look["color"], alpha=_BAND_ALPHA, linewidth=0)
        elif has_bars:
            half_width = 1.96 * curve.sel(statistic="stderr").values
            axes.vlines(points, centre - half_width, centre + half_width, color=look["color"])

    axes.set_xlabel(wording.axis_label(x), **font)
    axes.set_ylabel(str(values.name), **font)
    if values.sizes["scenario"] == 1:
        axes.set_title(wording.short(values["scenario"].item()), **font)
    if log:  # A new scale resets the ticks, so it comes first.
        axes.set(yscale="log", xscale="linear" if is_categorical else "log")
    if is_categorical:
        names = [wording.short(wording.parameter_value(name), 16) for name in values[x].values]
        axes.set_xticks(points, names, rotation=45, ha="right", rotation_mode="anchor", **font)

    labels = [str(line.get_label()) for line in keys]
    if has_band:
        keys.append(Patch(color=style.BLACK, alpha=_BAND_ALPHA, linewidth=0))
        labels.append("middle 50% of trials")
    elif has_bars:
        keys.append(Line2D([], [], color=style.BLACK, marker="|", markersize=9, linestyle="none"))
        labels.append("95% interval of the mean")
    return list(zip(labels, keys, strict=True))


def _label(dim: str, value: float | str) -> str:
    """Write one coordinate of a line for the legend."""
    is_name = dim in ("scenario", "policy")
    return wording.short(str(value)) if is_name else wording.assignment(dim, value)


class _StandaloneFigure(Figure):
    """A figure that Jupyter shows without pyplot, and that is saved without Type 3 fonts."""

    def savefig(self, fname: Any, **options: Any) -> None:
        with contextlib.ExitStack() as stack:
            if isinstance(fname, PdfPages) and mpl.rcParams["pdf.fonttype"] != 42:
                stack.enter_context(_letters_as_outlines(self))
            else:
                stack.enter_context(mpl.rc_context(style.TRUETYPE))
            if (options.get("format") or str(fname).rpartition(".")[2]).lower() in ("eps", "ps"):
                stack.enter_context(_pale_bands(self))
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=110)
        return file.getvalue()


@contextlib.contextmanager
def _letters_as_outlines(figure: Figure) -> Iterator[None]:
    """Draw letters as outlines, which need no font, within this context.

    `PdfPages` writes its fonts when it is closed, by the user's settings and not by ours. Any path
    effect makes Matplotlib draw outlines instead.
    """
    outlines: list[AbstractPathEffect] = [Normal()]
    for text in figure.findobj(Text):
        text.set_path_effects(text.get_path_effects() or outlines)
    try:
        yield
    finally:
        for text in figure.findobj(Text):
            if text.get_path_effects() == outlines:
                text.set_path_effects([])


@contextlib.contextmanager
def _pale_bands(figure: Figure) -> Iterator[None]:
    """Make the bands pale and opaque within this context.

    PostScript has no transparency, so a band in its full colour would hide its own line.
    """
    with contextlib.ExitStack() as stack:
        for band in figure.findobj(lambda artist: artist.get_alpha() == _BAND_ALPHA):
            if isinstance(band, Patch | PolyCollection):
                colour = np.array(band.get_facecolor(), float).ravel()[:3]
                stack.callback(band.set, facecolor=colour, alpha=_BAND_ALPHA)
                band.set(facecolor=tuple(1 - _BAND_ALPHA * (1 - colour)), alpha=1)
        yield
