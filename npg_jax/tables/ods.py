"""OpenDocument spreadsheets, row by row, so that a stray far cell costs no memory.

Calamine would expand every gap, miss merged cells, and read an error as a blank or a zero.
"""

import itertools
import zipfile
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, iterparse

from npg_jax.tables.grids import WIDEST, Formula, Grid
from npg_jax.tables.merges import Merge, unmerged

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
_LIBRE_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_TALLEST = 2**24  # LibreOffice's largest sheets.


class _Run(NamedTuple):
    """Equal rows, one after another."""

    cells: list[Any]
    repeats: int


def sheets(archive: zipfile.ZipFile) -> list[Grid]:
    found, hidden_styles = [], set()
    runs, merges, height = list[_Run](), list[Merge](), 0
    for _, element in iterparse(archive.open("content.xml")):
        if element.tag == f"{_STYLE}style":
            if any(part.get(f"{_TABLE}display") == "false" for part in element):
                hidden_styles.add(element.get(f"{_STYLE}name"))
        elif element.tag == f"{_TABLE}table-row":
            cells, spans = _row(element)
            merges += [Merge(height, column, height + span - 1) for column, span in spans.items()]
            runs.append(_Run(cells, min(_count(element, "rows-repeated"), _TALLEST - height)))
            height += runs[-1].repeats
            element.clear()
        elif element.tag == f"{_TABLE}table":
            name, style = element.get(f"{_TABLE}name"), element.get(f"{_TABLE}style-name")
            rows = partial(_rows, runs, merges)
            found.append(Grid(rows, sheet=name, is_hidden=style in hidden_styles))
            runs, merges, height = [], [], 0
    return found


def _rows(runs: list[_Run], merges: list[Merge]) -> Iterator[Sequence[Any]]:
    end = max((index for index, run in enumerate(runs, 1) if run.cells), default=0)
    repeated = itertools.starmap(itertools.repeat, runs[:end])
    return unmerged(itertools.chain.from_iterable(repeated), merges)


def _count(element: Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _row(row: Element) -> tuple[list[Any], dict[int, int]]:
    """Its cells up to the last that is filled, and the rows that any of them span."""
    cells, spans, column = list[Any](), {}, 0
    for cell in row:
        repeats = min(_count(cell, "columns-repeated"), WIDEST - column)
        if repeats and (value := _value(cell)) != "":
            cells += [""] * (column - len(cells)) + [value] * repeats
            if (span := _count(cell, "rows-spanned")) > 1:
                spans[column] = span
        column += repeats
    return cells, spans


def _value(cell: Element) -> Any:
    text = " ".join("".join(_texts(paragraph)) for paragraph in cell.findall(f"{_TEXT}p"))
    if cell.get(_LIBRE_TYPE) == "error":
        return text or "#ERROR"
    value: Any
    match kind := cell.get(f"{_OFFICE}value-type"):
        case "float" | "currency" | "percentage":
            value = float(cell.get(f"{_OFFICE}value") or "nan")
        case "boolean":
            value = cell.get(f"{_OFFICE}boolean-value") == "true"
        case _:
            value = cell.get(f"{_OFFICE}{kind}-value") or text
    formula = cell.get(f"{_TABLE}formula")
    return value if formula is None else Formula(formula, value if kind or text else None)


def _texts(element: Element) -> Iterator[str]:
    yield " " if element.tag in (f"{_TEXT}s", f"{_TEXT}tab") else element.text or ""
    for child in element:
        yield from _texts(child)
        yield child.tail or ""
