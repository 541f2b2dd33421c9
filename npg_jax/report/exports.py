"""The ranking as a table for a paper."""

import re

import pandas as pd
import xarray as xr

from npg_jax.errors import InputError, suggest
from npg_jax.report import spreadsheets, tables
from npg_jax.report.tables import Table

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


def ranking(results: xr.Dataset, regret: str, format: str) -> str:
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
    return spreadsheets.to_csv(pd.DataFrame(columns)).decode()
