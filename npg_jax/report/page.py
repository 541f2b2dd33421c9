"""`report.html`: one page that holds everything, and needs no network.

The figures that a report opens with: who wins where, and how each market's regrets grow.
"""

import base64
import io
import json
import math
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from ruamel.yaml import YAML

from npg_jax.report import figures, ranking, style, tables, verdict, wording
from npg_jax.report.filenames import Plot
from npg_jax.report.ranking import learners, rounding_floor
from npg_jax.report.wording import count
from npg_jax.store.differences import own_code
from npg_jax.store.results import config_of, regrets_of, swept, warnings_of

_MOST_ROWS = 2000


class Lead(NamedTuple):
    """The figures that the page opens with, which have no files of their own."""

    overview: bytes | None
    markets: dict[str, bytes]

    @classmethod
    def draw(cls, results: xr.Dataset) -> "Lead":
        with style.house_style(figures.user_text(results)):
            overview = overview_figure(results) if regrets_of(results) else None
            return cls(overview, market_figures(results, figures.titles(results)))


def render(results: xr.Dataset, lead: Lead, images: list[tuple[Plot, bytes]]) -> bytes:
    config, cells = config_of(results), results["cell_key"].size
    headline = tables.headline(results)
    drawn = {name for plot, _ in images for name in plot.scenarios}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("npg_jax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return (
        environment.get_template("page.html")
        .render(
            extent=[count(cells, "cell"), *(count(config[k], n) for k, n in _EXTENT.items())],
            warnings=warnings_of(results),
            headline=headline,
            answer=verdict.sentences(results) if regrets_of(results) else None,
            overview=lead.overview and _embedded(lead.overview),
            markets={name: _embedded(png) for name, png in lead.markets.items()},
            every_cell=tables.ranking(results, _MOST_ROWS)
            if regrets_of(results) and "best in" in headline.header[headline.labels :]
            else None,
            cells=cells,
            regrets=regrets_of(results),
            extra_metrics=tables.extra_metrics(results, _MOST_ROWS),
            figures=[(plot, _embedded(png)) for plot, png in images],
            undrawn=len(config["scenarios"]) - len(drawn),
            equilibria=tables.equilibria(results),
            config=_yaml(config),
            own_code=own_code(config),
            command=results.attrs.get("command"),
            device=results.attrs["device"],
            versions=json.loads(results.attrs["versions"]),
        )
        .encode()
    )


_EXTENT = {"trials": "trial", "horizon": "round"}


def _embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _yaml(config: dict[str, Any]) -> str:
    writer, text = YAML(typ="safe", pure=True), io.StringIO()
    writer.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    writer.width = 100
    writer.dump(config, text)
    return text.getvalue()


_MOST_MARKETS, _MOST_POLICIES = 12, 24


def overview_figure(results: xr.Dataset) -> bytes | None:
    """Each learner's regret over the best one's, as a geometric mean over any grid."""
    regret, results = regrets_of(results)[0], learners(results)
    means = results[regret].sel(statistic="mean").isel(round=-1).astype(float)
    means = means.where(abs(means) > rounding_floor(results), rounding_floor(results)).where(
        means.notnull()
    )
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
        text = (
            "failed"
            if math.isnan(ratio)
            else "best"
            if ratio == 1
            else f"{wording.number(ratio, 2)}×"
        )
        look: dict[str, Any] = {
            "color": "white" if ratio > 100 else style.INK,
            "weight": "bold" if ratio == 1 else None,
        }
        axes.text(column, row, text, ha="center", va="center", **look)
    is_long = max(map(len, ratios.columns)) > 9
    axes.set_xticks(
        range(columns), [wording.short(x, 14) for x in ratios.columns], rotation=25 * is_long
    )
    axes.set_yticks(range(rows), [wording.short(name, 20) for name in ratios.index])
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.set(frame_on=False)
    axes.grid(False)
    figure.suptitle(f"{wording.metric(regret)}, over the best learner's")
    return style.render(figure, ["png"], dpi=150)["png"]


def market_figures(results: xr.Dataset, titles: dict[str, str]) -> dict[str, bytes]:
    """A figure for each of the first scenarios, unless parameters are swept."""
    regrets = [name for name in regrets_of(results) if name != "leader_regret_realized"]
    if (
        results["cell_key"].size > results.sizes["scenario"] * results.sizes["policy"]
        or not regrets
    ):
        return {}
    names = results["scenario"].values[:_MOST_MARKETS].tolist()
    return {name: _log_log(results.sel(scenario=[name]), regrets, titles[name]) for name in names}


def _log_log(results: xr.Dataset, regrets: list[str], title: str) -> bytes:
    """Laid out by hand, which takes half the time."""
    policies, rounds = results["policy"].values[:_MOST_POLICIES], results["round"].values
    legend = 0.17 * math.ceil(len(policies) / 2)
    height = 3.1 + legend + 0.15 * title.count("\n")
    floor = 0.1 * float(results["equilibrium_profit"].max())
    figure = Figure(figsize=(style.WIDTH, height))
    figure.set_layout_engine("none")
    margins = {
        "left": 0.09,
        "right": 0.98,
        "top": (2.75 + legend) / height,
        "bottom": (0.6 + legend) / height,
    }
    figure.suptitle(title, y=1 - 0.05 / height)
    grid = figure.subplots(1, len(regrets), squeeze=False, gridspec_kw=margins | {"wspace": 0.27})
    for axes, regret in zip(grid[0], regrets, strict=True):
        means = results[regret].sel(statistic="mean").values.reshape(-1, len(rounds))
        is_long = rounds[-1] >= ranking.SHORTEST
        alphas = (
            ranking.exponents(results, regret)["exponent"] if is_long else [math.nan] * len(means)
        )
        lines, labels = [], []
        for index, name in enumerate(policies):
            shown = np.where(means[index] > floor / 100, means[index], np.nan)
            lines += axes.plot(
                rounds, shown, marker="o" if len(rounds) < 4 else None, **style.line(index)
            )
            alpha = "" if math.isnan(alphas[index]) else f"  α = {alphas[index]:.2f}"
            labels.append(
                wording.short(name, 14) + (alpha or "  ≈ 0" * bool(abs(means[index, -1]) < floor))
            )
        axes.set(
            xlabel="Round", ylabel=wording.metric(regret), xlim=(0.9, 1.1 * max(rounds[-1], 10))
        )
        axes.set_ylim(floor, 1.5 * np.nanmax(means, initial=10 * floor))
        style.logarithmic(axes, "xy")
        axes.legend(
            lines,
            labels,
            loc="upper center",
            bbox_to_anchor=(0.45, -0.2),
            ncols=2,
            fontsize=7.5,
            columnspacing=0.8,
        )
    return style.render(figure, ["png"], dpi=150)["png"]
