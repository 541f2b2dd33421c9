"""The tables that people read, made from stored results as rows of text.

The terminal and the page show them as they are. The end of this module writes the ranking as LaTeX,
Markdown or CSV, for a paper.
"""

import itertools
import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from npg_jax.config.markets import curve_keys, equilibrium
from npg_jax.errors import Caution, InputError, suggest
from npg_jax.market.curves import DEMANDS
from npg_jax.market.scenario import COMPETITION_KEYS, KEYS, PAYMENTS, TRANSFERS
from npg_jax.report import wording
from npg_jax.report.ranking import (
    about_other_retailers,
    by_cell,
    learners,
    prefers_higher,
    product_index,
    rank,
    rounding_floor,
    worst_trials,
)
from npg_jax.report.wording import count, number, parameter_value, percent, with_error
from npg_jax.store.metrics import MetricRecord, built_in_rankable, metrics_of, regrets_of, with_role
from npg_jax.store.names import (
    TRIALS_PLAYED,
    StoredConfig,
    drift_of,
    noise_of,
    prior_keys,
    scenario_grid,
)
from npg_jax.store.results import (
    ROUNDING_SHARE,
    config_of,
    evenly_sampled,
    failed,
    of_opening,
    swept,
    trials_played,
)

_BEHIND = "behind best"
_PARAMETERS = ("theta0", "theta1", "sigma")
_OUTCOMES = ("wholesale_price", "retail_price", "order", "leader_profit", "follower_profit")
_LATEX_ESCAPES = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",  # After the end of a row, LaTeX would read [ and * as options of that end.
}


class TextTable(NamedTuple):
    """A table whose cells are already text, with a title above it and a note below."""

    title: str
    note: str
    header: list[str]
    rows: list[list[str]]
    labels: int
    """How many of the first columns hold names. The other columns hold numbers."""
    order: str = ""
    """If the rows are ranked, a phrase such as "lowest leader regret first"."""
    intervals: tuple[str, ...] = ()
    """The headings of the columns whose ± is a 95% interval. Any other ± is a standard error."""
    remark: str = ""
    """The end of the note, if a reader needs it even where the rest of the note is left out."""


def for_terminal(results: xr.Dataset) -> list[TextTable]:
    """Return the tables that `npg sweep` prints when it ends."""
    extra = extra_metrics(results, most=48)
    return [headline(results), *([extra._replace(title=f"\n{extra.title}")] if extra else [])]


def headline(results: xr.Dataset) -> TextTable:
    """Return the main table: the ranking if it is short enough to read, or else the overview.

    Results without any regret get a table of their metrics instead.
    """
    longest = 48 if swept(results) else 200
    if not regrets_of(results):
        return _metrics(results, list(metrics_of(results)), longest)
    return ranking(results) if results["cell_key"].size <= longest else _overview(results)


def ranking(
    results: xr.Dataset,
    most: int | None = None,
    first: str | None = None,
    higher_is_better: bool | None = None,
    across: str = "policy",
    tail: float | None = None,
) -> TextTable:
    """Tabulate the final regrets and any profits, with a row for each cell.

    Args:
        results: Results that hold a metric to rank by.
        most: The greatest number of rows. By default there is no limit.
        first: The metric to rank by, which gets the first column. By default it is the first
            regret that was recorded.
        higher_is_better: Whether its highest value ranks first. By default the metric says.
        across: What is ranked: the policies, or the values of a swept parameter.
        tail: A share of the trials. The ranking is then by the mean of that share of worst trials,
            which gets a column before the metric's own.
    """
    first, built_in = first or regrets_of(results)[0], built_in_rankable(results)
    others = [name for name in built_in if name != first]
    is_high = prefers_higher(results, first, higher_is_better)
    judged = worst_trials(results, first, tail, is_high) if tail else results
    if across == "policy":
        ranked = _ranked_with_oracles(judged, first, is_high).iloc[:most]
    else:
        ranked = rank(judged, first, is_high, across).iloc[:most]
    shown = {name: metrics_of(results)[name] for name in (first, *others)}
    shown[first] = shown[first]._replace(higher_is_better=is_high)
    heading, *other_headings = itertools.starmap(_heading, shown.items())
    header = ["rank", heading, _BEHIND, *other_headings]
    columns = [_finals(results, name, ranked.index) for name in shown]
    has_only_regrets = not any(x.is_own or x.higher_is_better for x in shown.values())
    note = f"{'Regrets' if has_only_regrets else 'Totals'}: mean ± standard error. "
    rival = "learner" if across == "policy" else across
    note += f"{_directions(shown)} Behind the best {rival}: paired difference ± 95% interval."
    worst = f"worst {100 * tail:g}%" if tail else ""
    if tail:
        header[1:3] = [worst, _BEHIND, heading]
        quantile = stdtrit(np.maximum(by_cell(trials_played(results), ranked.index) - 1, 1), 0.975)
        columns.insert(0, [*map(_with_error, ranked["mean"], quantile * ranked["stderr"])])
        note += f" {worst.capitalize()}: the mean {heading} of those trials ± 95% interval."
    note += "".join(f" {metric.note}" for metric in shown.values() if metric.note)
    if "lost_share" in results:
        header.append("lost")
        columns.append([percent(share) for share in by_cell(results["lost_share"], ranked.index)])
        note += " Lost: trials that had not learnt by the end."
    if TRIALS_PLAYED in results and "tolerance" in config_of(results):
        header.append("trials")
        columns.append([f"{trials:,}" for trials in by_cell(results[TRIALS_PLAYED], ranked.index)])
    for name, column in _opening_column(results, ranked.index).items():
        header.append(name)
        columns.append(column)
    remark = about_other_retailers(results)
    note = f"{note} {remark}".strip()
    rows = []
    for cell, regret, *rest in zip(ranked.itertuples(), *columns, strict=True):
        if math.isnan(cell.mean):
            standing = ["", "failed", ""]
        elif cell.rank <= 1:
            standing = ["1", regret, "best"] if cell.rank else ["", regret, "reference"]
        else:
            gap = with_error(cell.behind_best, cell.ci_high - cell.behind_best)
            standing = [str(cell.rank), regret, gap]
        rows.append([*map(parameter_value, cell.Index), *standing, *rest])
    dims = ranked.index.names
    best = "highest" if is_high else "lowest"
    best += f" {shown[first].label if shown[first].is_own else heading}"
    best += f" of the {worst} of trials" if tail else ""
    is_regret = first in regrets_of(results) and not (is_high or tail)
    subject = "Regret" if is_regret else best[0].upper() + best[1:]
    title = f"{subject} {_extent(results)}"
    counted = wording.counted_rounds(config_of(results))
    order = f"{best} in {counted} first" if counted else f"{best} first"
    return TextTable(
        title, note, [*dims, *header], rows, len(dims), order, (_BEHIND, worst), remark
    )


def _opening_column(results: xr.Dataset, cells: pd.MultiIndex) -> dict[str, list[str]]:
    """Write the mean length of each cell's opening under its heading, if the results have it."""
    if (lengths := of_opening(results, "opening_rounds")) is None:
        return {}
    return {
        "opening rounds": ["" if math.isnan(x) else f"{x:.1f}" for x in by_cell(lengths, cells)]
    }


def _heading(name: str, metric: MetricRecord) -> str:
    """Return the heading of a metric's column. A user's metric keeps its name."""
    return metric.heading or (name if metric.is_own else name.replace("_", " "))


def _directions(metrics: Mapping[str, MetricRecord]) -> str:
    """Say in a sentence whether higher or lower values of these metrics are better."""
    higher = [_heading(name, metric) for name, metric in metrics.items() if metric.higher_is_better]
    if len(higher) in (0, len(metrics)):
        return f"{'Higher' if higher else 'Lower'} is better."
    return f"Higher is better for {wording.joined(higher)}, and lower for the rest."


def _overview(results: xr.Dataset) -> TextTable:
    """Tabulate the first regret with a row for each policy, over all the cells that it played."""
    regret = regrets_of(results)[0]
    ranked = _ranked_with_oracles(results, regret)
    floor = by_cell(rounding_floor(results), ranked.index)
    ranked["mean"] = ranked["mean"].mask(abs(ranked["mean"]) < floor, 0)
    by = ["scenario", "policy"] if swept(results) and len(results["scenario"]) <= 12 else ["policy"]
    header = [*by, "best in", "lowest", "median", "highest"]
    if "lost_share" in results:
        ranked["lost"] = by_cell(results["lost_share"], ranked.index)
        header.append("most lost")
    if has_failures := failed(results).any():
        header.append("failed")
    rows = []
    for names, cells in ranked.groupby(by, sort=False):
        wins = f"{(cells['rank'] == 1).sum():,} of {len(cells):,}"
        row = [*names, "reference" if (cells["rank"] == 0).all() else wins]
        row += ["" if math.isnan(x) else number(x) for x in cells["mean"].quantile([0, 0.5, 1])]
        if "lost" in cells:
            row.append(percent(cells["lost"].max()))
        if has_failures:
            row.append(f"{cells['mean'].isna().sum():,}")
        rows.append(row)
    heading = _heading(regret, metrics_of(results)[regret])
    title = f"Mean {heading} {_extent(results)}, across {count(len(ranked), 'cell')}"
    note = "Lower is better. ranking.csv has every cell, with its paired difference to the best."
    note = f"{note} {about_other_retailers(results)}".strip()
    return TextTable(title, note, header, rows, labels=len(by))


def extra_metrics(results: xr.Dataset, most: int) -> TextTable | None:
    """Tabulate any outcomes and metrics of the user's, unless the headline has them."""
    names = [name for name, x in metrics_of(results).items() if x.is_own or x.role == "outcome"]
    return _metrics(results, names, most) if names and regrets_of(results) else None


def _metrics(results: xr.Dataset, names: list[str], most: int) -> TextTable:
    """Tabulate the named metrics in the last round, with a row for each cell, up to `most`."""
    dims = ["scenario", *swept(results), "policy"]
    cells = product_index(results, dims)[:most]
    opening = {} if regrets_of(results) else _opening_column(results, cells)  # Or a ranking has it.
    columns = [*(_finals(results, name, cells) for name in names), *opening.values()]
    failures = by_cell(failed(results), cells)
    rows = []
    for cell, has_failed, first, *rest in zip(cells, failures, *columns, strict=True):
        rows.append([*map(parameter_value, cell), "failed" if has_failed else first, *rest])
    note = "Mean ± standard error, as each stands at the end."
    if higher := [name for name in names if metrics_of(results)[name].higher_is_better]:
        note += f" Higher is better for {wording.joined(higher)}."
    outcomes = with_role(metrics_of(results), "outcome")
    note += "".join(f" {metrics_of(results)[name].note}" for name in outcomes)
    if len(rows) < results["cell_key"].size:
        note += " summary.csv has the other cells."
    header = [*dims, *names, *opening]
    return TextTable(f"Metrics {_extent(results)}", note, header, rows, labels=len(dims))


def _extent(results: xr.Dataset) -> str:
    config = config_of(results)
    counted = wording.counted_rounds(config)
    when = f"in {counted}" if counted else f"after {count(config['horizon'], 'round')}"
    return f"{when}, over {trials_in_words(results)}"


def trials_in_words(results: xr.Dataset) -> str:
    """Say how many trials the cells have, as in "500 trials" or "1,000 to 4,000 trials"."""
    return wording.span(trials_played(results).values.ravel().tolist(), "trial")


def _finals(results: xr.Dataset, metric: str, cells: pd.MultiIndex) -> list[str]:
    """Write a metric's last mean and standard error for each cell. Mere rounding is shown as 0."""
    final = results[metric].isel(round=-1).sel(statistic=["mean", "stderr"])
    if metric in built_in_rankable(results):
        floor = ROUNDING_SHARE if metrics_of(results)[metric].is_ratio else rounding_floor(results)
        final = final.where(~(abs(final).max("statistic") < floor), 0)
    means, errors = (by_cell(final.sel(statistic=name), cells) for name in ("mean", "stderr"))
    return [*map(_with_error, means, errors)]


def _with_error(value: float, error: float) -> str:
    return "" if math.isnan(value) else with_error(value, error)


def _ranked_with_oracles(results: xr.Dataset, metric: str, is_high: bool = False) -> pd.DataFrame:
    """Rank the learners among themselves, and put any oracles before them with the rank 0."""
    rivals = rank(learners(results), metric, is_high)
    every = rank(results, metric, is_high) if len(rivals) < results["cell_key"].size else rivals
    is_oracle = ~every.index.isin(rivals.index)
    both = pd.concat([every[is_oracle].assign(rank=0), rivals]).loc[every.index]
    return both.iloc[np.lexsort((~is_oracle, np.arange(len(both)) // results.sizes["policy"]))]


def equilibria(results: xr.Dataset) -> TextTable:
    """Tabulate the equilibria of the sweep's markets under perfect information.

    Built-in markets are solved here. Markets with features, priors, a drift, other noise or a
    user's curve were solved when the sweep ran, and are read from the results.
    """
    config = config_of(results)
    markets = list(_built_in_markets(config))
    with warnings.catch_warnings(action="ignore", category=Caution):  # The sweep gave them.
        shown = [(name, keys, equilibrium(**keys)) for name, keys in evenly_sampled(markets)]
    note = "The riskless follower prices as if demand were certain, and the exact one optimally. "
    note += "Efficiency is their joint profit over a single firm's."
    if len(shown) < len(markets):
        note += f" These are {len(shown)} of {len(markets):,} markets."
    if any("features" in scenario for scenario in config["scenarios"]):
        note += " Features are at their means."
    if any(prior_keys(config, scenario) for scenario in config["scenarios"]):
        note += " Priors are at their medians."
    if any(map(drift_of, config["scenarios"])):
        note += " These are the markets before any drift."
    shown += [entry.values() for entry in json.loads(results.attrs.get("own_equilibria", "[]"))]
    if any("cartel" in solved for *_, solved in shown):
        note += " Several riskless followers charge the Nash price. The cartel faces the same"
        note += " wholesale price."
    rows = []
    for name, keys, solved in shown:
        used = [parameter_value(keys[k]) for k in _PARAMETERS if wording.has_meaning(k, keys)]
        market = ", ".join([*used, *wording.further_keys(keys)])
        for rule in solved["channel_efficiency"]:
            outcome = [
                *(solved[rule][key] for key in _OUTCOMES),
                solved["channel_efficiency"][rule],
            ]
            offered = [
                wording.assignment(k, solved[rule][k])
                for k in TRANSFERS
                if isinstance(keys.get(k), dict)
            ]
            follower = ", at ".join([rule, *offered])
            rows.append(
                [name, market, follower, *("" if x is None else number(x) for x in outcome)]
            )
    labels = ["scenario", ", ".join(map(wording.symbol, _PARAMETERS)), "follower"]
    header = [*labels, *(key.replace("_", " ") for key in _OUTCOMES), "efficiency"]
    return TextTable("With perfect information", note, header, rows, labels=len(labels))


def _built_in_markets(config: StoredConfig) -> Iterator[tuple[str, StoredConfig]]:
    """Yield each scenario's name and keys, at every point of the grid that changes its market."""
    grid = scenario_grid(config)
    for scenario in config["scenarios"]:
        if "features" in scenario or prior_keys(config, scenario) or drift_of(scenario):
            continue
        noises = [noise_of({"noise": x}) for x in grid.get("noise", [noise_of(scenario)])]
        if "normal" not in noises:
            continue
        given = {
            "price_max": config.get("price_max"),
            **{key: KEYS[key].default for key in (*PAYMENTS, *COMPETITION_KEYS)},
        }
        given |= scenario
        for demand in (
            name for name in grid.get("demand", [given.get("demand")]) if name in DEMANDS
        ):
            further = list(curve_keys(DEMANDS[demand]))
            keys = [
                *_PARAMETERS,
                *PAYMENTS,
                *COMPETITION_KEYS,
                *further,
                *(["price_max"] if further else []),
            ]
            for point in itertools.product(*(grid.get(key, [given.get(key)]) for key in keys)):
                yield scenario["name"], {"demand": demand, **dict(zip(keys, point, strict=True))}


def for_paper(table: TextTable, format: str) -> str:
    """Write a ranking in the format `latex`, `markdown` or `csv`."""
    writers = {"latex": _latex, "markdown": _markdown, "csv": _csv}
    if (name := format.casefold()) not in writers:
        raise InputError(f"There is no format {format!r}. {suggest(format, writers)}")
    return writers[name](table)


def _error_captions(table: TextTable) -> list[str]:
    """Say what ± stands for in each column, with empty text for a column that has no ±."""
    captions = [""] * len(table.header)
    for index in range(table.labels, len(table.header)):
        if any("±" in row[index] for row in table.rows):
            is_interval = table.header[index] in table.intervals
            captions[index] = "± 95% interval" if is_interval else "± standard error"
    return captions


def _latex(table: TextTable) -> str:
    escapes = str.maketrans(_LATEX_ESCAPES)

    def line(cells: list[str], labels: int) -> str:
        texts = [cell.translate(escapes) for cell in cells]
        numbers = [re.sub(r"(^|(?<= ))-", "$-$", x).replace("±", r"$\pm$") for x in texts[labels:]]
        return " & ".join(texts[:labels] + numbers) + r" \\"

    columns = "l" * table.labels + "r" * (len(table.header) - table.labels)
    comment = f"% {table.title}. {table.note}".replace("±", "+/-")
    lines = [comment, r"% Needs \usepackage{booktabs}."]
    lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", line(table.header, len(columns))]
    if any(captions := _error_captions(table)):
        small = (rf"{{\footnotesize {x.translate(escapes)}}}" if x else "" for x in captions)
        lines.append(" & ".join(small).replace("±", r"$\pm$") + r" \\")
    for _, market_rows in itertools.groupby(table.rows, lambda row: row[: table.labels - 1]):
        lines += [r"\midrule", *(line(row, table.labels) for row in market_rows)]
    order = f"Ranked with the {table.order}.".translate(escapes)
    lines += [r"\bottomrule", rf"\multicolumn{{{len(columns)}}}{{l}}{{\footnotesize {order}}}"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _markdown(table: TextTable) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", text)

    def line(cells: list[str]) -> str:
        return "| " + " | ".join(map(escaped, cells)) + " |\n"

    rule = "|---" * table.labels + "|--:" * (len(table.header) - table.labels) + "|\n"
    captions = zip(table.header, _error_captions(table), strict=True)
    header = [f"{name} {caption}" if caption else name for name, caption in captions]
    header[table.labels] += f" ({table.order})"
    remark = table.remark and f"\n{escaped(table.remark)}\n"
    return line(header) + rule + "".join(map(line, table.rows)) + remark


def _csv(table: TextTable) -> str:
    """Write a table as CSV, in which a number and its error get a column each."""
    frame = pd.DataFrame(table.rows)
    columns = {name: frame[index] for index, name in enumerate(table.header[: table.labels])}
    for index, name in enumerate(table.header[table.labels :], start=table.labels):
        parts = frame[index].str.replace(",", "").replace({"best": "0"}).str.partition(" ± ")
        columns[name] = parts[0]
        if parts[2].any():
            columns[f"{name} ±"] = parts[2]
    return to_csv(pd.DataFrame(columns)).decode()


def to_csv(table: pd.DataFrame) -> bytes:
    """Write a CSV file, with an apostrophe before any name that would run as a formula."""
    names = {
        column: table[column].astype(str).str.replace(r"^([=+\-@])", r"'\1", regex=True)
        for column in ("scenario", "policy", "metric")
        if column in table
    }
    return table.assign(**names).to_csv(index=False, lineterminator="\n").encode()
