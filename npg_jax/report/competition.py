"""The figures of several retailers: how near they come to a cartel, and how they punish a cut.

Each function takes the results of the scenarios to draw, and a title for each of those scenarios.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from npg_jax.market.scenario import AROUND_DEVIATION
from npg_jax.report import style, wording
from npg_jax.store.metrics import metrics_of
from npg_jax.store.names import deviation_rounds
from npg_jax.store.results import config_of, swept

_MOST_PANELS = 11  # Of prices, for one scenario.
_ROW_HEIGHT = 2.0
_RECOVERY = 50  # The rounds from a deviation on, which the figure of gains leaves out.
_BOUNDS: dict[str, style.Options] = {
    "nash_price": {"color": style.BLACK, "linewidth": 0.8, "linestyle": (0, (1, 1.5))},
    "cartel_price": {"color": style.BLACK, "linewidth": 0.8},
}
_DEVIATION: dict[str, style.Options] = {
    "deviator_price": {"color": style.RED, "marker": "o", "markersize": 3},
    "rival_price": {"color": style.BLUE, "marker": "s", "markersize": 3, "linewidth": 1},
}


def draw_gains(results: xr.Dataset, titles: list[str]) -> Figure:
    """Draw the profit gain of every policy, and then each one's price between Nash and cartel."""
    names = [wording.short(name, 24) for name in results["policy"].values]
    priced = min(len(names), _MOST_PANELS) if _built_in(results, "retail_price") else 0
    figure, config = _figure(titles, 1 + priced), config_of(results)
    forced = [at for x in results["policy"].values.tolist() for at in deviation_rounds(config, x)]
    disturbed = [t for at in forced for t in range(at, at + _RECOVERY)]
    results = results.drop_sel(round=disturbed, errors="ignore")  # They have their own figure.
    for index, part in enumerate(figure.subfigures(len(titles), 1, squeeze=False)[:, 0]):
        part.suptitle(titles[index])
        means = results.isel(scenario=index).sel(statistic="mean")
        of_gain, *of_prices = style.panels(part, 1 + priced)
        for policy in range(len(names)):
            _over_time(of_gain, means["profit_gain"].isel(policy=policy), style.line(policy))
        for level, look in enumerate(_BOUNDS.values()):
            of_gain.axhline(level, **look)
        of_gain.set_ylabel("Profit gain")
        _fit_later_rounds([of_gain])
        for policy, axes in enumerate(of_prices):
            cell = means.isel(policy=policy)
            for name, look in _built_in_looks(
                results, {"retail_price": style.line(policy)}
            ).items():
                _over_time(axes, cell[name], look)
            axes.set(title=names[policy], ylabel="Retail price")
        _fit_later_rounds(of_prices)
    keys = [(name, style.line(policy)) for policy, name in enumerate(names)]
    _legend(figure, [*keys, *zip(["Nash", "cartel"], _BOUNDS.values(), strict=True)])
    return figure


def draw_deviations(results: xr.Dataset, titles: list[str]) -> Figure:
    """Draw the mean prices around the forced deviation, with a panel for each cell that has one."""
    shown = [*itertools.islice(_deviating_cells(results), _MOST_PANELS + 1)]
    figure, looks = _figure(titles, len(shown)), _built_in_looks(results, _DEVIATION)
    for index, part in enumerate(figure.subfigures(len(titles), 1, squeeze=False)[:, 0]):
        part.suptitle(titles[index])
        for axes, (place, at) in zip(style.panels(part, len(shown)), shown, strict=True):
            cell = results.isel(scenario=index).sel({**place, "statistic": "mean"})
            cell = cell.sel(round=slice(at + AROUND_DEVIATION[0], at + AROUND_DEVIATION[-1]))
            for name, look in looks.items():
                axes.plot(cell["round"] - at, cell[name], **look)
            policy, *point = place.items()
            words = [
                wording.short(str(policy[1]), 24),
                *itertools.starmap(wording.assignment, point),
            ]
            axes.set(
                title="\n".join(words), xlabel=f"Rounds since round {at:,}", ylabel="Mean price"
            )
            axes.locator_params("x", integer=True, nbins=5)
    _legend(figure, [(metrics_of(results)[name].label, look) for name, look in looks.items()])
    return figure


def _deviating_cells(results: xr.Dataset) -> Iterator[tuple[dict[str, float | str], int]]:
    """Yield the policy and the point of the grid of each cell with a deviation, and its round."""
    dims = ["policy", *swept(results)]
    for labels in itertools.product(*(results[dim].values.tolist() for dim in dims)):
        place = dict(zip(dims, labels, strict=True))
        is_played = results["rival_price"].sel(place).notnull().any()
        for at in deviation_rounds(config_of(results), place["policy"]):
            if place.get("deviate_at", at) == at and (is_played or len(dims) == 1):
                yield place, at


def _built_in(results: xr.Dataset, name: str) -> bool:
    return name in (metrics := metrics_of(results)) and not metrics[name].is_own


def _built_in_looks(
    results: xr.Dataset, looks: dict[str, style.Options]
) -> dict[str, style.Options]:
    """Add the Nash and the cartel's prices to some lines, and keep the lines that were recorded."""
    return {name: look for name, look in (looks | _BOUNDS).items() if _built_in(results, name)}


def _figure(titles: list[str], panels: int) -> Figure:
    rows = style.panel_shape(max(panels, 1))[0]
    return Figure(figsize=(style.WIDTH, 0.4 + (0.6 + _ROW_HEIGHT * rows) * len(titles)))


def _over_time(axes: Axes, means: xr.DataArray, look: style.Options) -> None:
    axes.plot(means["round"], means, marker="o" if len(means) < 4 else None, **look)
    axes.set_xlabel("Round")
    axes.locator_params("x", integer=True, nbins=4)
    axes.xaxis.set_major_formatter("{x:,.0f}")


def _fit_later_rounds(panels: list[Axes]) -> None:
    """Give panels one scale, which fits the last nine tenths of the rounds and so no opening."""
    later = []
    for rounds, values in (
        np.asarray(line.get_data(), float) for axes in panels for line in axes.lines
    ):
        later += [x for x in values[rounds >= rounds[-1] / 10] if math.isfinite(x)]
    if later and (width := max(later) - min(later)):
        for axes in panels:
            axes.set_ylim(min(later) - 0.15 * width, max(later) + 0.15 * width)


def _legend(figure: Figure, keys: list[tuple[str, style.Options]]) -> None:
    handles: list[Artist] = [Line2D([], [], **look) for _, look in keys]
    style.legend(figure, handles, [label for label, _ in keys])
