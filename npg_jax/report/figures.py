"""The figure files of a sweep, drawn from its stored results.

There are four kinds, each with its own section below:

- `draw_curves`: the leader's reward and regret over time, as in the paper's Fig. 5 and 8.
- `draw_grid`: the final totals against one swept parameter, or as heat maps over two.
- `draw_distributions`: how final regret is spread over the trials.
- `draw_markets`: final regret against what each trial drew from the priors.

`competition.py` has two more, for several retailers. Each takes the results of the scenarios to
draw, and a title for each of those scenarios.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from npg_jax.report import competition, filenames, style, wording
from npg_jax.report.ranking import rounding_floor
from npg_jax.report.style import BLACK, BLUE, GREY, RED, SKY, Options
from npg_jax.store.metrics import metrics_of, player_regrets, rankable, regrets_of, with_role
from npg_jax.store.names import (
    TRIAL_MARKETS,
    TRIALS_PLAYED,
    drift_of,
    jump_rounds,
    prior_keys,
    scenario_grid,
    scenario_named,
)
from npg_jax.store.results import config_of, failed, swept

_MOST_OVERLAID = 3
"""With more policies than this, each one's curves get panels of their own."""
_COLUMNS = 4
_MOST_DOTS, _MOST_BINS = 1000, 12  # Of one policy, in a panel of `draw_markets`.
_BAND: Options = {"alpha": 0.2, "linewidth": 0}
_EQUILIBRIUM: Options = {"color": BLACK, "linewidth": 0.8, "linestyle": (0, (1, 1.5))}
_MEAN: Options = {"color": RED, "marker": "D", "markersize": 4, "linestyle": "none"}
_MEDIAN: Options = {"color": BLACK, "marker": "|", "markersize": 9, "linestyle": "none"}


def render_all(results: xr.Dataset) -> Iterator[tuple[filenames.Plot, dict[str, bytes]]]:
    """Draw each figure that the config calls for, and yield it with its files by suffix."""
    title_of = titles(results)
    text = user_text(results)
    results = results.squeeze([dim for dim in swept(results) if results.sizes[dim] == 1], drop=True)
    drawings: dict[str, Callable[[xr.Dataset, list[str]], Figure]] = {
        "means": draw_grid if swept(results) else draw_curves,
        "trials": draw_distributions,
        "markets": draw_markets,
        "competition": _draw_outcomes if swept(results) else competition.draw_gains,
        "deviation": competition.draw_deviations,
    }
    for plot in filenames.plots(config_of(results), metrics_of(results)):
        draw = drawings[plot.kind]
        with style.figure_style(text):
            chosen = results.sel(scenario=plot.scenarios)
            files = style.render(draw(chosen, [title_of[name] for name in plot.scenarios]))
        yield plot, files


def titles(results: xr.Dataset) -> dict[str, str]:
    """Return the title of each scenario's figures, which also names any policies that failed."""
    config = config_of(results)
    found = {x["name"]: wording.market(x, scenario_grid(config)) for x in config["scenarios"]}
    if "tolerance" in config and TRIALS_PLAYED in results:  # Then scenarios differ in their trials.
        for name in results["scenario"].values.tolist():
            trials = int(results[TRIALS_PLAYED].sel(scenario=name).max())
            found[name] += f", {wording.count(trials, 'trial')}"
    if counted := wording.counted_rounds(config):
        found = {name: f"{title}\ntotals count {counted}" for name, title in found.items()}
    for name, has_failed in failed(results).any(swept(results)).to_pandas().iterrows():
        if policies := wording.short(", ".join(has_failed.index[has_failed]), 60):
            found[name] += f"\nfailed, and not drawn: {policies}"
    return found


def user_text(results: xr.Dataset) -> str:
    """Return all the text of the user's that figures show, so that fonts can be found for it."""
    labels = (metric.label for metric in metrics_of(results).values())
    return "".join([*titles(results).values(), *results["policy"].values, *swept(results), *labels])


def draw_curves(results: xr.Dataset, titles: list[str]) -> Figure:
    """Draw a panel for each metric and scenario, and for each policy too if there are many."""
    policies = [wording.short(name) for name in results["policy"].values]
    records = metrics_of(results)
    rewards, regrets = (with_role(records, role) for role in ("reward", "main regret"))
    metrics = rewards + regrets or list(records)[:2]
    keys: list[tuple[str, Artist]]
    if len(policies) <= _MOST_OVERLAID:
        draw_scenario = _overlaid_policies
        height = 2.4
        keys = [(name, Line2D([], [], **style.line(index))) for index, name in enumerate(policies)]
    else:
        draw_scenario = _panels_by_policy
        rows = len(metrics) * math.ceil(len(policies) / _COLUMNS)
        height = (0.6 if len(metrics) == 1 else 0.3) + 1.35 * rows
        keys = [("mean", Line2D([], [], color=BLUE))]
        if regrets:
            keys.append(("other policies", Line2D([], [], color=GREY, linewidth=0.6)))
    if "q25" in results["statistic"]:
        keys.append(("middle 50%", Patch(color=BLACK, **_BAND)))
    if rewards and not _drifts(results):
        keys.append(("equilibrium", Line2D([], [], **_EQUILIBRIUM)))
    jumps = [jump_rounds(config_of(results), name) for name in results["scenario"].values]
    if any(jumps):
        keys.append(("jump in demand", Line2D([], [], **style.JUMP)))
    figure = Figure(figsize=(style.WIDTH, 0.4 + height * len(titles)))
    for index, part in enumerate(figure.subfigures(len(titles), 1, squeeze=False)[:, 0]):
        part.suptitle(titles[index])
        draw_scenario(part, results.isel(scenario=index), metrics)
        for axes in part.axes:
            style.mark_jumps(axes, jumps[index])
    style.legend(figure, [key for _, key in keys], [label for label, _ in keys])
    return figure


def _drifts(results: xr.Dataset) -> bool:
    """Return whether each scenario of a selection drifts, so that no line shows its equilibrium."""
    names = np.ravel(results["scenario"])
    return all(drift_of(scenario_named(config_of(results), name)) for name in names)


def _role(results: xr.Dataset, metric: str) -> str:
    return metrics_of(results)[metric].role


def _curve(axes: Axes, cell: xr.Dataset, metric: str, look: Options) -> None:
    """Draw one cell's mean over the rounds, with a band between the quartiles."""
    rounds = cell["round"].values
    if "q25" in cell["statistic"]:
        low, high = cell[metric].sel(statistic=["q25", "q75"]).values
        axes.fill_between(rounds, low, high, color=look["color"], **_BAND)
    mean = cell[metric].sel(statistic="mean").values
    axes.plot(rounds, mean, marker="o" if len(rounds) < 4 else None, **look)
    if _role(cell, metric) == "reward" and not _drifts(cell):
        axes.axhline(float(cell["equilibrium_profit"]), zorder=3, **_EQUILIBRIUM)


def _overlaid_policies(part: SubFigure, scenario: xr.Dataset, metrics: list[str]) -> None:
    """Draw a panel for each metric, with all the policies in it."""
    horizon = int(scenario["round"][-1])
    for axes, metric in zip(part.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True):
        for index in range(scenario.sizes["policy"]):
            look = style.line(index) | {"zorder": 2.5 - index / 10}
            _curve(axes, scenario.isel(policy=index), metric, look)
        axes.set(xlabel="Round", ylabel=wording.over_time(metrics_of(scenario)[metric]))
        if _role(scenario, metric) == "reward" and horizon >= 500:
            # The large orders of the first few rounds must not flatten the rest of the curve.
            later = scenario[metric].sel(statistic="mean", round=slice(50, None)).fillna(0)
            top = 1.3 * max(float(later.max()), float(scenario["equilibrium_profit"].max()))
            if axes.get_ylim()[1] > 2.5 * top:
                axes.set_ylim(0, top)
        if horizon > 20_000 and not _drifts(scenario):
            style.logarithmic(axes, "x")
        else:
            axes.set_xlim(-0.02 * horizon, 1.02 * horizon + (1 if horizon < 4 else 0))
            axes.locator_params("x", integer=True, nbins=5)


def _panels_by_policy(part: SubFigure, scenario: xr.Dataset, metrics: list[str]) -> None:
    """Draw a column of panels for each policy, on common scales.

    The axis of rounds is logarithmic, unless demand drifts and late rounds need as much room.
    """
    names = scenario["policy"].values
    grid = part.subplots(len(metrics) * math.ceil(len(names) / _COLUMNS), _COLUMNS, squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        index = row // len(metrics) * _COLUMNS + column
        if index >= len(names):
            axes.remove()
            continue
        metric = metrics[row % len(metrics)]
        is_lowest = metric == metrics[-1]
        axes.set_xlim(0.8, 1.25 * max(int(scenario["round"][-1]), 10))
        axes.set_xlabel("Round" if is_lowest else "")
        axes.set_ylabel(wording.metric(metrics_of(scenario)[metric]) if column == 0 else "")
        axes.set_title(wording.short(names[index], 20) if metric == metrics[0] else "")
        if _drifts(scenario):
            axes.set_xlim(0, int(scenario["round"][-1]))
            axes.locator_params("x", integer=True, nbins=3)
        else:
            style.logarithmic(axes, "x")
        draw = _regret_among_others if _role(scenario, metric) == "main regret" else _policy_alone
        draw(axes, scenario, metric, index)
        axes.tick_params(labelbottom=is_lowest, labelleft=column == 0)


def _policy_alone(axes: Axes, scenario: xr.Dataset, metric: str, index: int) -> None:
    """Draw the curve of the policy at `index`, on a scale that would fit every policy's."""
    _curve(axes, scenario.isel(policy=index), metric, {"color": BLUE, "linewidth": 1.0})
    means = scenario[metric].sel(statistic="mean").fillna(0)
    level = (
        float(scenario["equilibrium_profit"].max()) if _role(scenario, metric) == "reward" else 0
    )
    axes.set_ylim(1.08 * min(float(means.min()), 0), 1.08 * max(float(means.max()), level) or 1)


def _regret_among_others(axes: Axes, scenario: xr.Dataset, metric: str, index: int) -> None:
    """Draw the regret of the policy at `index` on a log scale, over the others' in grey."""
    regrets = scenario[metric].sel(statistic="mean").values
    profit = float(scenario["equilibrium_profit"].max())
    axes.plot(scenario["round"], regrets.T, color=GREY, linewidth=0.6)
    _curve(axes, scenario.isel(policy=index), metric, {"color": BLUE})
    axes.set_ylim(profit / 4, 2 * np.nanmax(regrets, initial=10 * profit))
    style.logarithmic(axes, "y")
    if (total := regrets[index, -1]) < profit / 4:  # The curve ends below the panel.
        is_only_rounding = not total > float(rounding_floor(scenario).max())
        note = f"{wording.number(0.0 if is_only_rounding else total, 2)} in all"
        axes.text(0.97, 0.05, note, transform=axes.transAxes, ha="right", color=BLUE)


def draw_grid(results: xr.Dataset, titles: list[str]) -> Figure:
    """Draw the final totals as lines against one swept parameter, or as heat maps over two."""
    totals = rankable(results) or list(metrics_of(results))[:2]
    if len(swept(results)) == 1:
        return _draw_lines(results, titles, totals)
    # Heat maps take much room, so only the first of the regrets gets them.
    further_regrets = set(regrets_of(results)) - set(player_regrets(metrics_of(results))[:1])
    return _draw_heat_maps(
        results, titles, [x for x in totals if x not in further_regrets] or totals
    )


def _draw_outcomes(results: xr.Dataset, titles: list[str]) -> Figure:
    """Do what `draw_grid` does, for the outcomes in the last round."""
    draw = _draw_lines if len(swept(results)) == 1 else _draw_heat_maps
    return draw(results, titles, with_role(metrics_of(results), "outcome"))


def _draw_lines(results: xr.Dataset, titles: list[str], metrics: list[str]) -> Figure:
    """Draw a panel for each metric and scenario, against the one swept parameter."""
    (dim,), policies, records = swept(results), results["policy"].values, metrics_of(results)
    final = results[metrics].isel(round=-1).sortby(dim)
    rows, _ = style.panel_shape(len(metrics))
    height = 0.3 * math.ceil(len(policies) / 4) + (0.4 + 2.2 * rows) * len(titles)
    figure = Figure(figsize=(style.WIDTH, height))
    for index, part in enumerate(figure.subfigures(len(titles), 1, squeeze=False)[:, 0]):
        part.suptitle(titles[index])
        for axes, metric in zip(style.panels(part, len(metrics)), metrics, strict=True):
            _lines(axes, final[metric].isel(scenario=index), dim, wording.final(records[metric]))
    lines = [Line2D([], [], **style.line(index)) for index in range(len(policies))]
    labels = [*map(wording.short, policies), "95% interval"]
    style.legend(figure, [*lines, Patch(color=BLACK, **_BAND)], labels)
    return figure


def _draw_heat_maps(results: xr.Dataset, titles: list[str], metrics: list[str]) -> Figure:
    """Draw heat maps over the two longest swept parameters, with any others averaged over."""
    dims, records = swept(results), metrics_of(results)
    shown = [dim for dim in dims if dim in sorted(dims, key=lambda d: -results.sizes[d])[:2]]
    hidden = [dim for dim in dims if dim not in shown]
    final = results[metrics].sel(statistic="mean").isel(round=-1).sortby(shown)
    rows, columns = style.panel_shape(results.sizes["policy"])
    blocks = list(itertools.product(range(len(titles)), metrics))
    figure = Figure(figsize=(style.WIDTH, (0.4 + (3.6 - 0.45 * columns) * rows) * len(blocks)))
    parts = figure.subfigures(len(blocks), 1, squeeze=False)[:, 0]
    for part, (index, metric) in zip(parts, blocks, strict=True):
        if metric == metrics[0]:
            part.suptitle(titles[index] + (f"\nmean over {', '.join(hidden)}" if hidden else ""))
        means = final[metric].isel(scenario=index).mean(hidden).transpose("policy", *shown[::-1])
        _heat_maps(part, means, columns, wording.final(records[metric]))
    return figure


def _suits_log_scale(values: np.ndarray) -> bool:
    """Return whether the values are positive numbers that span a factor of 20 or more."""
    known = values[~np.isnan(values)] if values.dtype.kind in "if" else np.zeros(0)
    return known.size > 0 and 0 < 20 * known.min() <= known.max()


def _lines(axes: Axes, total: xr.DataArray, dim: str, label: str) -> None:
    """Draw each policy's final total against the parameter `dim`, with its 95% interval."""
    points = total[dim].values
    points = np.array([*map(wording.parameter_value, points)]) if points.dtype == bool else points
    means, errors = total.sel(statistic=["mean", "stderr"]).transpose("statistic", ...).values
    for index, (mean, error) in enumerate(zip(means, 1.96 * errors, strict=True)):
        look = style.line(index)
        axes.fill_between(points, mean - error, mean + error, color=look["color"], **_BAND)
        axes.plot(points, mean, marker="o" if len(points) <= 25 else None, markersize=3, **look)
    axes.set(xlabel=wording.axis_label(dim), ylabel=label)
    if points.dtype.kind not in "if" and sum(map(len, points)) > 20:
        axes.set_xticks(range(len(points)), [wording.short(x, 16) for x in points], rotation=30)
    # The parameter gets a log scale only if that spaces its points more evenly.
    if _suits_log_scale(points) and np.median(points) < (points.min() + points.max()) / 3:
        style.logarithmic(axes, "x")
    if _suits_log_scale(means):
        style.logarithmic(axes, "y")


def _heat_maps(part: SubFigure, means: xr.DataArray, columns: int, label: str) -> None:
    """Draw a heat map for each policy, on one colour scale. `means` is by policy, y and x."""
    names = means["policy"].values
    is_log = _suits_log_scale(means.values)
    low, high = (float(means.min()), float(means.max())) if means.notnull().any() else (0.0, 1.0)
    norm = LogNorm(low, high) if is_log else Normalize(low, high if high > low else low + 1)
    panels = style.panels(part, len(names))
    for axes, name, values in zip(panels, names, means.values, strict=True):
        axes.grid(False)
        image = axes.pcolormesh(values, norm=norm, cmap="viridis", rasterized=True)
        axes.set_title(wording.short(name, 24))
        _heat_map_ticks(axes.xaxis, means[means.dims[2]], most=10 // columns + 1)
        _heat_map_ticks(axes.yaxis, means[means.dims[1]], most=7)
    bar = part.colorbar(image, ax=panels, label=label, aspect=30)
    if is_log:
        style.label_logarithmically(bar.ax.yaxis)


def _heat_map_ticks(axis: Axis, parameter: xr.DataArray, most: int) -> None:
    """Label at most `most` of a parameter's values, to three digits if that keeps them apart."""
    points = parameter.values
    at = np.arange(0, len(points), math.ceil(len(points) / most))
    is_numeric = points.dtype.kind in "if"
    rounded = [float(f"{x:.3g}") if is_numeric else x for x in points[at]]
    labels = rounded if len(set(rounded)) == len(at) else points[at]
    axis.set_ticks(at + 0.5, [wording.parameter_value(x) for x in labels])
    axis.set_label_text(wording.axis_label(str(parameter.name)))


def draw_distributions(results: xr.Dataset, titles: list[str]) -> Figure:
    """Draw a histogram of the trials' final regrets for each policy.

    A few lost trials can drive a mean, so the heights are log counts, in which one trial shows.
    """
    names = [wording.short(name, 24) for name in results["policy"].values]
    regret = player_regrets(metrics_of(results))[0]
    label = wording.final(metrics_of(results)[regret])
    pooled = f"\npooled over {', '.join(swept(results))}" if swept(results) else ""
    figure = Figure(figsize=(style.WIDTH, 0.3 + (1.1 + 0.4 * len(names)) * len(titles)))
    for index, axes in enumerate(figure.subplots(len(titles), 1, squeeze=False)[:, 0]):
        scenario = results.isel(scenario=index)
        finals = scenario[f"final_{regret}"].values.reshape(len(names), -1)
        _histograms(axes, finals, floor=float(scenario["equilibrium_profit"].min()) / 10)
        axes.set_yticks(-np.arange(len(names)), names)
        axes.set(title=titles[index] + pooled, xlabel=f"{label} in one trial")
    handles = [Patch(color=SKY), Line2D([], [], **_MEDIAN), Line2D([], [], **_MEAN)]
    style.legend(figure, handles, ["trials (log count)", "median", "mean"])
    return figure


def _histograms(axes: Axes, finals: np.ndarray, floor: float) -> None:
    """Draw a histogram for each row of `finals`, with regrets below `floor` drawn at `floor`."""
    known = np.maximum(finals[~np.isnan(finals)], floor)
    low, high = (known.min(), known.max()) if np.isfinite(finals).any() else (floor, floor)
    edges = np.geomspace(float(low) / 1.2, float(high) * 1.2, 121)
    for row, regrets in enumerate(finals):
        if not (regrets := regrets[~np.isnan(regrets)]).size:
            continue
        clipped = np.maximum(regrets, floor)
        heights = np.log1p(np.histogram(clipped, edges)[0]) / np.log1p(len(clipped))
        axes.stairs(0.85 * heights - row, edges, baseline=-row, fill=True, color=SKY)
        axes.plot(np.median(clipped), -row, **_MEDIAN)
        axes.plot(max(regrets.mean(dtype=float), floor), -row, **_MEAN)
        if regrets.max() < floor:
            axes.annotate(
                f"under {wording.number(floor, 2)}",
                (floor, -row),
                xytext=(8, 3),
                textcoords="offset points",
            )
    axes.set_ylim(0.7 - len(finals), 1)
    style.logarithmic(axes, "x")


def draw_markets(results: xr.Dataset, titles: list[str]) -> Figure:
    """Draw final regret against each key that has a prior, on a log scale.

    The dots are a sample of the trials. The lines join the means of trials with nearby values.
    """
    config = config_of(results)
    names = [wording.short(name) for name in results["policy"].values]
    regret = player_regrets(metrics_of(results))[0]
    label = wording.final(metrics_of(results)[regret])
    pooled = f"\npooled over {', '.join(swept(results))}" if swept(results) else ""
    figure = Figure(figsize=(style.WIDTH, 0.3 * math.ceil(len(names) / 4) + 2.7 * len(titles)))
    for index, part in enumerate(figure.subfigures(len(titles), 1, squeeze=False)[:, 0]):
        part.suptitle(titles[index] + pooled)
        scenario = results.isel(scenario=index)
        entry = scenario_named(config, scenario["scenario"].item())
        keys = prior_keys(config, entry)
        finals = scenario[f"final_{regret}"].values.reshape(len(names), -1)
        floor = float(scenario["equilibrium_profit"].fillna(0).max()) / 100 or 1.0
        panels = part.subplots(1, len(keys), squeeze=False, sharey=True)[0]
        for axes, key in zip(panels, keys, strict=True):
            drawn = scenario[TRIAL_MARKETS[key]].values.reshape(len(names), -1)
            for policy, pair in enumerate(zip(drawn, finals, strict=True)):
                _against_market(axes, *pair, floor, style.line(policy))
            axes.set_xlabel(f"The trial's {wording.symbol(key)}")
            if _suits_log_scale(drawn) and "log_uniform" in entry[key]:
                style.logarithmic(axes, "x")
        panels[0].set_ylabel(label)
        if np.isfinite(finals).any():
            style.logarithmic(panels[0], "y")
    lines = [Line2D([], [], **style.line(index)) for index in range(len(names))]
    dot = Line2D([], [], color=GREY, marker=".", linestyle="none")
    style.legend(figure, [*lines, dot], [*(f"{name}, mean" for name in names), "one trial"])
    return figure


def _against_market(
    axes: Axes, drawn: np.ndarray, regrets: np.ndarray, floor: float, look: Options
) -> None:
    """Draw one policy's trials and their means, with regrets below `floor` drawn at `floor`."""
    is_known = ~np.isnan(regrets)
    if not is_known.any():
        return
    drawn, regrets = drawn[is_known], regrets[is_known]
    dots = slice(None, None, math.ceil(len(drawn) / _MOST_DOTS))
    faint: Options = {"color": look["color"], "alpha": 0.25, "markersize": 2, "mew": 0}
    axes.plot(drawn[dots], np.maximum(regrets[dots], floor), "o", rasterized=True, **faint)
    groups = np.array_split(np.argsort(drawn), min(math.ceil(len(drawn) / 20), _MOST_BINS))
    means = [max(regrets[group].mean(dtype=float), floor) for group in groups]
    axes.plot([np.median(drawn[group]) for group in groups], means, zorder=3, **look)
