"""`report.html`: one page that holds a sweep's verdict, tables and figures, and needs no network.

`render` fills the template `page.html`. The figures at the top of the page have no files of their
own, and are drawn here.
"""

import base64
import contextlib
import json
import math
from collections.abc import Iterable
from typing import NamedTuple

import jinja2
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from npg_jax.config.documents import to_yaml
from npg_jax.errors import InputError
from npg_jax.report import figures, ranking, style, tables, wording
from npg_jax.report.filenames import KINDS, Plot
from npg_jax.store.differences import own_code
from npg_jax.store.metrics import metrics_of, player_regrets, regrets_of, with_role
from npg_jax.store.names import drift_of, jump_rounds
from npg_jax.store.results import config_of, swept, trials_played, warnings_of

# The results of another game bring their own title and summary, as attributes of those names.
_TITLE = "Newsvendor Pricing Game"
_SUMMARY = (
    "A supplier (the leader) sets a wholesale price, a retailer (the follower) answers with a "
    "price and an order, and both learn demand as they play. Regret is profit lost by not knowing "
    "demand."
)
_MOST_ROWS = 2000
_MOST_MARKETS = 12
_MOST_POLICIES = 24


class TopFigures(NamedTuple):
    """The figures at the top of the page, as PNG files."""

    overview: bytes | None
    """A heat map of who wins in which market, or None if there is nothing to compare."""
    markets: dict[str, bytes]
    """How the regrets grow in each of the first scenarios. A sweep over a grid has none."""


def render(results: xr.Dataset, images: Iterable[tuple[Plot, bytes]]) -> bytes:
    """Return the content of `report.html`.

    Args:
        results: The results of a whole sweep.
        images: Each of the sweep's other figures, with its PNG file. They are asked for last, so
            that another process can draw them meanwhile.
    """
    config = config_of(results)
    regrets = regrets_of(results)
    headline = tables.headline(results)
    ranked = int(results.attrs.get("quantile_trials", 0))
    is_abridged = regrets and "best in" in headline.header[headline.labels :]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("npg_jax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(counted=wording.count, data_url=_data_url, yaml=to_yaml)
    html = environment.get_template("page.html").render(
        title=results.attrs.get("title", _TITLE),
        summary=results.attrs.get("summary", _SUMMARY),
        config=config,
        cells=results["cell_key"].size,
        trials=tables.trials_in_words(results),
        quartile_trials=ranked if ranked < trials_played(results).max() else 0,
        shortest_for_exponent=ranking.SHORTEST_FOR_EXPONENT,
        regrets=regrets,
        drifts=any(map(drift_of, config["scenarios"])),
        warnings=warnings_of(results),
        answer=ranking.verdict(results) if regrets else None,
        headline=headline,
        every_cell=tables.ranking(results, _MOST_ROWS) if is_abridged else None,
        extra_metrics=tables.extra_metrics(results, _MOST_ROWS),
        has_outcomes=bool(with_role(metrics_of(results), "outcome")),
        kinds=KINDS,
        equilibria=tables.equilibria(results),
        top=_top_figures(results),
        own_code=own_code(config),
        command=results.attrs.get("command"),
        device=results.attrs["device"],
        versions=json.loads(results.attrs["versions"]),
        figures=(shown := list(images)),
        undrawn=len(config["scenarios"]) - len({x for plot, _ in shown for x in plot.scenarios}),
    )
    return html.encode()


def _data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _top_figures(results: xr.Dataset) -> TopFigures:
    """Draw the figures with which the page begins."""
    regrets = player_regrets(metrics_of(results))
    is_grid = any(results.sizes[dim] > 1 for dim in swept(results))
    markets = {}
    with style.figure_style(figures.user_text(results)):
        overview = _overview(results) if regrets_of(results) else None
        if regrets and not is_grid:
            titles = figures.titles(results)
            for name in results["scenario"].values[:_MOST_MARKETS].tolist():
                markets[name] = _growth(results.sel(scenario=[name]), regrets, titles[name])
    return TopFigures(overview, markets)


def _overview(results: xr.Dataset) -> bytes | None:
    """Draw each learner's regret as a multiple of the best one's (a geometric mean over a grid)."""
    regret = regrets_of(results)[0]
    results = ranking.learners(results)
    means = results[regret].sel(statistic="mean").isel(round=-1).astype(float)
    floor = ranking.rounding_floor(results)
    means = means.where(abs(means) > floor, floor).where(means.notnull())
    if results.sizes["policy"] < 2 or not (means.fillna(1) > 0).all():
        return None
    logs = xr.apply_ufunc(np.log, means / means.min("policy")).mean(swept(results))
    ratios = np.exp(logs.to_pandas().T)
    ratios = ratios.loc[np.log(ratios).mean(axis=1).sort_values().index]
    ratios = ratios.iloc[:_MOST_POLICIES, :_MOST_MARKETS]
    rows, columns = ratios.shape
    figure = Figure(figsize=(2 + max(0.8 * columns, 2.6), 0.95 + 0.27 * rows))
    axes = figure.subplots()
    axes.imshow(ratios, cmap="Oranges", norm=LogNorm(1, 1000), aspect="auto")
    for (row, column), ratio in np.ndenumerate(ratios.values):
        text = "failed" if math.isnan(ratio) else f"{wording.number(ratio, 2)}×"
        label = axes.text(column, row, text, ha="center", va="center")
        label.set_color("white" if ratio > 100 else style.BLACK)
        if ratio == 1:
            label.set(text="best", weight="bold")
    rotation = 25 if max(map(len, ratios.columns)) > 9 else 0
    axes.set_xticks(range(columns), [wording.short(x, 14) for x in ratios], rotation=rotation)
    axes.set_yticks(range(rows), [wording.short(name, 20) for name in ratios.index])
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.set(frame_on=False)
    axes.grid(False)
    figure.suptitle(f"{wording.metric(metrics_of(results)[regret])}, over the best learner's")
    return style.render(figure, ["png"], dpi=150)["png"]


def _growth(scenario: xr.Dataset, regrets: list[str], title: str) -> bytes:
    """Draw how the regrets grow in one scenario, with a panel for each regret."""
    legend_height = 0.17 * math.ceil(min(scenario.sizes["policy"], _MOST_POLICIES) / 2)
    height = 3.1 + legend_height + 0.15 * title.count("\n")
    figure = Figure(figsize=(style.WIDTH, height))
    figure.set_layout_engine("none")  # Fixed margins take half the time of Matplotlib's layout.
    figure.suptitle(title, y=1 - 0.05 / height)
    top = (2.75 + legend_height) / height
    bottom = (0.6 + legend_height) / height
    margins = {"left": 0.09, "right": 0.98, "top": top, "bottom": bottom, "wspace": 0.27}
    panels = figure.subplots(1, len(regrets), squeeze=False, gridspec_kw=margins)[0]
    for axes, regret in zip(panels, regrets, strict=True):
        _growth_panel(axes, scenario, regret)
        style.mark_jumps(axes, jump_rounds(config_of(scenario), scenario["scenario"].item()))
    return style.render(figure, ["png"], dpi=150)["png"]


def _growth_panel(axes: Axes, scenario: xr.Dataset, regret: str) -> None:
    """Draw each policy's mean regret on log axes, with its exponent α in the legend."""
    rounds = scenario["round"].values
    means = scenario[regret].sel(statistic="mean").values.reshape(-1, len(rounds))
    floor = 0.1 * float(scenario["equilibrium_profit"].max())
    alphas = np.full(len(means), np.nan)
    with contextlib.suppress(InputError):  # Too few rounds count.
        alphas = ranking.exponents(scenario, regret)["exponent"].to_numpy()
    labels = []
    for index, name in enumerate(scenario["policy"].values[:_MOST_POLICIES]):
        shown = np.where(means[index] > floor / 100, means[index], np.nan)
        axes.plot(rounds, shown, marker="o" if len(rounds) < 4 else None, **style.line(index))
        label = wording.short(name, 14)
        if not math.isnan(alphas[index]):
            label += f"  α = {alphas[index]:.2f}"
        elif abs(means[index, -1]) < floor:
            label += "  ≈ 0"
        labels.append(label)
    ylabel = wording.metric(metrics_of(scenario)[regret])
    axes.set(xlabel="Round", ylabel=ylabel, xlim=(0.9, 1.1 * max(rounds[-1], 10)))
    axes.set_ylim(floor, 1.5 * np.nanmax(means, initial=10 * floor))
    style.logarithmic(axes, "xy")
    below: style.Options = {"loc": "upper center", "bbox_to_anchor": (0.45, -0.2)}
    axes.legend(axes.lines, labels, ncols=2, fontsize=7.5, columnspacing=0.8, **below)
