"""Any metric of any selection of results, on a new figure or a user's axes."""

import contextlib
import io
import itertools
import math
from collections.abc import Iterator
from typing import Any, cast

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import Normal
from matplotlib.text import Text

from npg_jax.errors import InputError
from npg_jax.report import style, wording
from npg_jax.store.results import swept

_MOST_LINES, _MOST_PANELS = 16, 24
_BAND_ALPHA = 0.15


class _ShownFigure(Figure):
    """Jupyter shows it with no help from pyplot, and it is saved without Type 3 fonts."""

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
    """For a page of `PdfPages`, which writes its fonts by the user's settings when it is closed.

    A path effect makes Matplotlib draw letters as outlines, which need no font.
    """
    outlines: list[Any] = [Normal()]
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
    """For PostScript, which has no transparency, so that a band does not hide its own line."""
    bands: list[Any] = figure.findobj(lambda artist: artist.get_alpha() == _BAND_ALPHA)
    with contextlib.ExitStack() as stack:
        for band in (x for x in bands if isinstance(x, Patch | PolyCollection)):
            colour: Any = np.ravel(band.get_facecolor())[:3]
            stack.callback(band.set, facecolor=colour, alpha=_BAND_ALPHA)
            band.set(facecolor=1 - _BAND_ALPHA * (1 - colour), alpha=1)
        yield


def draw(results: xr.Dataset, metric: str, log: bool, ax: Any) -> Figure:
    values, grid = results[metric], [dim for dim in swept(results) if results.sizes[dim] > 1]
    if "statistic" not in values.dims:
        values = values.expand_dims(statistic=["mean"])
    names, x = values["scenario"].values, "round"
    if values.sizes["round"] == 1 or (grid and math.prod(values.shape[1:-2]) > _MOST_LINES):
        values, x = values.isel(round=[-1]), grid[0] if grid else "policy"
    texts = "".join(map(str, [metric, *names, *values["policy"].values]))
    with style.house_style(texts) if ax is None else contextlib.nullcontext():
        panels = _new_panels(len(names)) if ax is None else list(np.ravel(ax))
        if len(panels) not in (1, len(names)):
            raise InputError(f"Give one axes, or one for each of the {len(names)} scenarios.")
        plain: dict[str, Any] = {"parse_math": False}
        if len(families := style.families_for(texts)) > 1:
            plain["fontfamily"] = families
        for index, axes in enumerate(panels):
            shown = values if len(panels) == 1 else values.isel(scenario=[index])
            _panel(axes, shown, x, log, plain, has_legend=not index)
            if ax is None and log:
                style.logarithmic(axes, "y" if shown[x].dtype.kind not in "if" else "xy")
    return cast(Figure, panels[0].get_figure(root=True))


def _new_panels(count: int) -> list[Axes]:
    if count > _MOST_PANELS:
        raise InputError(f"{count} scenarios are too many to draw. Select up to {_MOST_PANELS}.")
    columns = min(count, 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    figure = _ShownFigure(
        figsize=(min(2 + 2.8 * columns, 9), 0.5 + 2.8 * rows), layout="constrained"
    )
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _panel(
    axes: Axes, values: xr.DataArray, x: str, log: bool, plain: dict[str, Any], has_legend: bool
) -> None:
    dims = [dim for dim in values.dims if dim not in (x, "statistic")]
    varied = [dim for dim in dims if values.sizes[dim] > 1]
    if math.prod(values.sizes[dim] for dim in varied) > 4 * _MOST_LINES:
        raise InputError(f"There are too many lines to draw. Select one {varied[-1]}.")
    is_named = values[x].dtype.kind not in "if"
    points, lines, labels = np.arange(values.sizes[x]) if is_named else values[x].values, [], []
    statistics = values["statistic"].values.tolist()
    statistic = "mean" if "mean" in statistics else statistics[0]
    has_band = x == "round" and {"q25", "q75"} <= {*statistics}
    has_bars = x != "round" and {"mean", "stderr"} <= {*statistics}
    for index, place in enumerate(itertools.product(*(values[dim].values for dim in dims))):
        curve, look = values.sel(dict(zip(dims, place, strict=True))), style.line(index)
        centre = curve.sel(statistic=statistic).values
        if x != "round":
            look |= {"marker": "o", "markersize": 3, **({"linestyle": "none"} if is_named else {})}
        parts = [
            _part(dim, at)
            for dim, at in zip(dims, place, strict=True)
            if dim in [*varied, "policy"]
        ]
        labels.append(", ".join(parts) or statistic)
        lines += axes.plot(
            points, np.where(log & (centre <= 0), np.nan, centre), label=labels[-1], **look
        )
        if has_band:
            band = curve.sel(statistic=["q25", "q75"]).values
            axes.fill_between(points, *band, color=look["color"], alpha=_BAND_ALPHA, linewidth=0)
        elif has_bars:
            reach = 1.96 * curve.sel(statistic="stderr").values
            axes.vlines(points, centre - reach, centre + reach, color=look["color"])
    _label(axes, values, x, plain)
    if is_named:
        names = map(wording.setting, values[x].values)
        axes.set_xticks(points, [wording.short(name, 16) for name in names], rotation=30, **plain)
    if log:
        axes.set(yscale="log", xscale="linear" if is_named else "log")
    keys: list[Any] = lines
    if has_band:
        keys.append(Patch(color=style.INK, alpha=_BAND_ALPHA, linewidth=0))
        labels.append("middle 50% of trials")
    elif has_bars:
        keys.append(Line2D([], [], color=style.INK, marker="|", markersize=9, linestyle="none"))
        labels.append("95% interval of the mean")
    if has_legend:
        for text in axes.legend(keys, labels, fontsize="small").get_texts():
            text.set(**plain)


def _part(dim: Any, value: Any) -> str:
    is_name = dim in ("scenario", "policy")
    return (
        wording.short(value)
        if is_name
        else f"{wording.SYMBOLS.get(dim, dim)} = {wording.setting(value)}"
    )


def _label(axes: Axes, values: xr.DataArray, x: str, plain: dict[str, Any]) -> None:
    when = "" if x == "round" else f", round {int(values['round'][0]):,}"
    axes.set_xlabel("Round" if x == "round" else wording.SYMBOLS.get(x, x), **plain)
    axes.set_ylabel(wording.metric(str(values.name)) + when, **plain)
    if values.sizes["scenario"] == 1:
        axes.set_title(wording.short(values["scenario"].item()), **plain)
