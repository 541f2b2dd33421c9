"""The ranking as a table for a paper.

The CSV files.
"""

import re

import pandas as pd
import xarray as xr

from npg_jax.errors import InputError, suggest
from npg_jax.report import tables
from npg_jax.report.ranking import COLUMNS, rank
from npg_jax.report.tables import Table
from npg_jax.store.results import metrics_of, regrets_of, swept


def summary_csv(results: xr.Dataset) -> bytes:
    """Every metric in the last round. Swept parameters follow the fixed columns."""
    metrics, grid = metrics_of(results), swept(results)
    final = results[metrics].isel(round=-1, drop=True).to_dataarray("metric")
    statistics = results["statistic"].values.tolist()
    order = ["scenario", "policy", *grid, "metric"]
    index = pd.MultiIndex.from_product([final[dim].values for dim in order], names=order)
    values = final.transpose(*order, "statistic").values.reshape(len(index), -1)
    table = _with_failures(pd.DataFrame(values, index, statistics).reset_index(), results)
    table = table[table["mean"].notna() | (table.get("failure", "") != "")]
    columns = ["scenario", "policy", "metric", *statistics, *grid]
    return to_csv(table[columns + ["failure"] * ("failure" in table)])


def _with_failures(table: pd.DataFrame, results: xr.Dataset) -> pd.DataFrame:
    """If any cell failed, a last column holds the cause."""
    if "failure" not in results:
        return table
    causes = results["failure"].to_series()
    return table.join(causes, on=list(causes.index.names))


def ranking_csv(results: xr.Dataset) -> bytes:
    """By each player's regret, or by the realized one if only that was recorded."""
    regrets = regrets_of(results)
    regrets = [name for name in regrets if name != "leader_regret_realized"] or regrets
    return to_csv(ranked(results, regrets))


def ranked(results: xr.Dataset, regrets: list[str]) -> pd.DataFrame:
    columns = ["scenario", "policy", "metric", *COLUMNS, *swept(results)]
    if not regrets:
        return pd.DataFrame(columns=columns)
    table = pd.concat({regret: rank(results, regret) for regret in regrets}, names=["metric"])
    precision = dict.fromkeys(COLUMNS[1:], results[regrets[0]].dtype)
    return _with_failures(table.astype(precision).reset_index()[columns], results)


def to_csv(table: pd.DataFrame) -> bytes:
    """A name that a spreadsheet would run as a formula gets the apostrophe that marks text."""
    names = {
        column: table[column].astype(str).str.replace(r"^([=+\-@])", r"'\1", regex=True)
        for column in ("scenario", "policy", "metric")
        if column in table
    }
    return table.assign(**names).to_csv(index=False, lineterminator="\n").encode()


_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",  # After a line's end, these two would be read as its options.
}


def ranking_for_paper(results: xr.Dataset, regret: str, format: str) -> str:
    writers = {"latex": _latex, "markdown": _markdown, "csv": _csv}
    if (name := format.casefold()) not in writers:
        raise InputError(f"There is no format {format!r}. {suggest(format, writers)}")
    return writers[name](tables.ranking(results, first=regret))


def _errors(table: Table) -> list[str]:
    """What ± stands for in each column, or empty text where a column has none."""
    return [
        ("± 95% interval" if name == tables.BEHIND else "± standard error")
        * (index >= table.labels and any("±" in row[index] for row in table.rows))
        for index, name in enumerate(table.header)
    ]


def _latex(table: Table) -> str:
    def line(cells: list[str], labels: int) -> str:
        texts = [cell.translate(str.maketrans(_LATEX)) for cell in cells]
        numbers = [re.sub(r"(^|(?<= ))-", "$-$", x).replace("±", r"$\pm$") for x in texts[labels:]]
        return " & ".join(texts[:labels] + numbers) + r" \\"

    columns = "l" * table.labels + "r" * (len(table.header) - table.labels)
    lines = [
        rf"% {table.title}. {table.note}".replace("±", "+/-"),
        r"% Needs \usepackage{booktabs}.",
    ]
    lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", line(table.header, len(columns))]
    if any(errors := _errors(table)):
        small = (x and rf"{{\footnotesize {x.translate(str.maketrans(_LATEX))}}}" for x in errors)
        lines.append(" & ".join(small).replace("±", r"$\pm$") + r" \\")
    for index, row in enumerate(table.rows):
        is_new = not index or row[: table.labels - 1] != table.rows[index - 1][: table.labels - 1]
        lines += [r"\midrule"] * is_new + [line(row, table.labels)]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _markdown(table: Table) -> str:
    def line(cells: list[str]) -> str:
        return "| " + " | ".join(re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", x) for x in cells) + " |\n"

    rule = "|---" * table.labels + "|--:" * (len(table.header) - table.labels) + "|\n"
    errors = zip(table.header, _errors(table), strict=True)
    header = [f"{name} {error}" if error else name for name, error in errors]
    return line(header) + rule + "".join(map(line, table.rows))


def _csv(table: Table) -> str:
    """A number and its error get a column each."""
    frame, columns = pd.DataFrame(table.rows, columns=table.header), {}
    for index, name in enumerate(table.header):
        cells = frame.iloc[:, index]
        if index < table.labels:
            columns[name] = cells
            continue
        parts = cells.str.replace(",", "").replace({"best": "0"}).str.partition(" ± ")
        columns[name] = parts[0]
        if parts[2].any():
            columns[f"{name} ±"] = parts[2]
    return to_csv(pd.DataFrame(columns)).decode()
