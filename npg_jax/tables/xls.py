"""Excel's binary workbooks, of 97 to 2003."""

import io
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import xlrd

from npg_jax.tables.grids import Grid
from npg_jax.tables.merges import Merge, unmerged


def sheets(content: bytes) -> list[Grid]:
    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    return [
        Grid(partial(_rows, sheet), sheet=sheet.name, is_hidden=bool(sheet.visibility))
        for sheet in book.sheets()
    ]


def _rows(sheet: Any) -> Iterator[Sequence[Any]]:
    rows = ([_value(cell, sheet.book.datemode) for cell in row] for row in sheet.get_rows())
    return unmerged(rows, [Merge(top, left, end - 1) for top, end, left, _ in sheet.merged_cells])


def _value(cell: Any, datemode: int) -> Any:
    """Errors, flags and dates are all stored as numbers, and must not pass for them."""
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#ERROR")
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_DATE:
        try:
            return xlrd.xldate_as_datetime(cell.value, datemode)
        except (OverflowError, ValueError):
            return "#VALUE!"
    return cell.value
