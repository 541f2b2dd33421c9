"""The drawing behind `npg_jax.plot`: any metric of any selection of results.

Unlike the fixed figures of a sweep, this figure goes to the user, who may also supply its axes.
"""

import contextlib
import io
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, cast

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import AbstractPathEffect, Normal
from matplotlib.text import Text

from npg_jax.errors import InputError
from npg_jax.report import style, wording
from npg_jax.store.metrics import MetricRecord, metrics_of
from npg_jax.store.names import jump_rounds
from npg_jax.store.results import config_of, swept

_MOST_LINES = 16
_MOST_PANELS = 24
_BAND_ALPHA = 0.15


def draw(
    results: xr.Dataset, metric: str, log: bool, ax: Axes | Sequence[Axes] | np.ndarray | None
) -> Figure:
    """Draw a metric against the round, with a panel for each scenario. See `npg_jax.plot`.

    If there is only one round, or a grid would give too many lines, the last round is drawn against
    the first swept parameter or, without one, against the policy.
    """
    values, label = results[metric], metrics_of(results).get(metric, MetricRecord(metric)).label
    if "statistic" not in values.dims:
        values = values.expand_dims(statistic=["mean"])
    grid = [dim for dim in swept(results) if results.sizes[dim] > 1]
    x = "round"
    if values.sizes["round"] == 1 or (grid and math.prod(values.shape[1:-2]) > _MOST_LINES):
        values = values.isel(round=[-1])
        x = grid[0] if grid else "policy"
    names = values["scenario"].values
    user_text = "".join(map(str, [label, *names, *values["policy"].values]))
    with style.figure_style(user_text) if ax is None else contextlib.nullcontext():
        panels = _new_panels(len(names)) if ax is None else list(np.asarray(ax).flat)
        if len(panels) not in (1, len(names)):
            raise InputError(f"Give one axes, or one for each of the {len(names)} scenarios.")
        font: style.Options = {"parse_math": False}
        if len(families := style.families_for(user_text)) > 1:
            font["fontfamily"] = families
        for index, axes in enumerate(panels):
            shown = values if len(panels) == 1 else values.isel(scenario=[index])
            _panel(axes, shown.rename(wording.short(label)), x, log, font, has_legend=index == 0)
            if x == "round" and "config" in results.attrs:
                for name in shown["scenario"].values.tolist():
                    rounds = jump_rounds(config_of(results), name)
                    first, last = shown["round"].values[[0, -1]]
                    style.mark_jumps(axes, [at for at in rounds if first <= at <= last])
            if ax is None and log:
                style.logarithmic(axes, "xy" if shown[x].dtype.kind in "if" else "y")
    return cast(Figure, panels[0].get_figure(root=True))


def _new_panels(count: int) -> list[Axes]:
    if count > _MOST_PANELS:
        raise InputError(f"{count} scenarios are too many to draw. Select up to {_MOST_PANELS}.")
    columns = min(count, 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    size = (min(2 + 2.8 * columns, 9), 0.5 + 2.8 * rows)
    figure = _StandaloneFigure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _panel(
    axes: Axes, values: xr.DataArray, x: str, log: bool, font: style.Options, has_legend: bool
) -> None:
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

    when = "" if x == "round" else f", round {int(values['round'][0]):,}"
    axes.set_xlabel("Round" if x == "round" else wording.symbol(x), **font)
    axes.set_ylabel(f"{values.name}{when}", **font)
    if values.sizes["scenario"] == 1:
        axes.set_title(wording.short(values["scenario"].item()), **font)
    if is_categorical:
        names = [wording.short(wording.parameter_value(name), 16) for name in values[x].values]
        axes.set_xticks(points, names, rotation=30, **font)
    if log:
        axes.set(yscale="log", xscale="linear" if is_categorical else "log")

    labels = [str(line.get_label()) for line in keys]
    if has_band:
        keys.append(Patch(color=style.BLACK, alpha=_BAND_ALPHA, linewidth=0))
        labels.append("middle 50% of trials")
    elif has_bars:
        keys.append(Line2D([], [], color=style.BLACK, marker="|", markersize=9, linestyle="none"))
        labels.append("95% interval of the mean")
    if has_legend:
        for text in axes.legend(keys, labels, fontsize="small").get_texts():
            text.set(**font)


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
