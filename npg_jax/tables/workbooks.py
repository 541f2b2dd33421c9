"""The sheets of a workbook."""

import io
import itertools
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from npg_jax.errors import InputError, suggest
from npg_jax.tables.reading import MAX_CELLS, MAX_UNPACKED_BYTES, Formula, Reading
from npg_jax.text import size

_WIDEST = 1024  # Cells further right are strays.


def sheets(content: bytes, path: Path, wanted: str | None) -> list[Reading]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
        if archive and sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            limit = size(MAX_UNPACKED_BYTES)
            raise InputError(f"{path} unpacks to over {limit}. Save the columns as CSV.")
        is_xlsx = archive and "xl/workbook.xml" in archive.namelist()
        with warnings.catch_warnings(action="ignore"):
            found = _xlsx(content, path, archive) if is_xlsx else _others(content, path, archive)
    except InputError:
        raise
    except Exception:  # A damaged workbook raises nearly anything.
        raise _unreadable(path) from None
    names = [str(reading.sheet) for reading in found]
    if wanted is not None and wanted not in names:
        raise InputError(f"{path} has no sheet {wanted!r}. {suggest(wanted, names)}")
    return [reading for reading in found if wanted in (None, reading.sheet)]


def _unreadable(path: Path) -> InputError:
    return InputError(f"{path} is not a workbook that can be read. Save it as xlsx or CSV.")


def _xlsx(content: bytes, path: Path, archive: Any) -> list[Reading]:
    """Row by row, so that a stray far cell costs no memory."""
    import openpyxl
    from openpyxl.utils.cell import range_boundaries

    def cells(sheet: Any) -> Iterator[Sequence[Any]]:
        sheet.reset_dimensions()
        for row in sheet.iter_rows(values_only=True):
            yield ["" if cell is None else cell for cell in row[:_WIDEST]]

    def rows(name: str) -> Iterator[Sequence[Any]]:
        try:
            markup, stored = archive.read(values[name]._worksheet_path), cells(values[name])
            if re.search(rb"<(\w+:)?f[ >]", markup):
                stored = map(_with_formulas, stored, cells(texts[name]))
            merges = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', markup)
            bounds = (range_boundaries(merge.decode()) for merge in merges)
            merged = _unmerged(
                stored, [(top - 1, left - 1, end - 1) for left, top, _, end in bounds]
            )
            while True:
                with warnings.catch_warnings(action="ignore"):  # Of dates that overflow.
                    batch = list(itertools.islice(merged, 100))
                if not batch:
                    return
                yield from batch
        except Exception:
            raise _unreadable(path) from None

    load = partial(openpyxl.load_workbook, read_only=True)
    values, texts = (load(io.BytesIO(content), data_only=only) for only in (True, False))
    return [
        Reading(
            partial(rows, sheet.title), sheet=sheet.title, is_hidden=sheet.sheet_state != "visible"
        )
        for sheet in values.worksheets
    ]


def _with_formulas(stored: Sequence[Any], written: Sequence[Any]) -> list[Any]:
    texts = (getattr(cell, "text", cell) for cell in written)
    return [
        Formula(text, None if value == "" else value)
        if isinstance(text, str) and text.startswith("=") and text != value
        else value
        for value, text in zip(stored, texts, strict=False)
    ]


def _unmerged(
    rows: Iterable[Sequence[Any]], merges: Iterable[tuple[int, int, int]]
) -> Iterator[Sequence[Any]]:
    """A merged cell's value holds for every row of it. `merges` has (top, column, bottom)."""
    starts, running = defaultdict(list), dict[int, tuple[int, Any]]()
    for top, column, bottom in merges:
        starts[top].append((column, bottom))
    for index, row in enumerate(rows):
        running = {column: held for column, held in running.items() if held[0] >= index}
        running |= {c: (bottom, row[c]) for c, bottom in starts.get(index, ()) if c < len(row)}
        if running and any(cell != "" for cell in row):
            row = [*row, *[""] * (max(running) + 1 - len(row))]
            for column, (_, value) in running.items():
                row[column] = value
        yield row


def _others(content: bytes, path: Path, archive: Any) -> list[Reading]:
    """xls, xlsb and ods, whose sheets are read whole."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    if archive and "content.xml" in archive.namelist() and _ods_cells(archive) > MAX_CELLS:
        raise InputError(
            f"{path} has a cell far from the rest. Clear it, or save the table as CSV."
        )
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def rows(name: str) -> Iterator[Sequence[Any]]:
        try:
            sheet = book.get_sheet_by_name(name)
            grid = sheet.to_python(skip_empty_area=False)
        except BaseException as error:  # Its panics are not `Exception`s.
            if isinstance(error, KeyboardInterrupt):
                raise
            raise _unreadable(path) from None
        merges = getattr(sheet, "merged_cell_ranges", None) or ()
        return _unmerged(grid, [(top, left, bottom) for (top, left), (bottom, _) in merges])

    return [
        Reading(
            partial(rows, about.name), None, about.name, about.visible != SheetVisibleEnum.Visible
        )
        for about in book.sheets_metadata
    ]


def _ods_cells(archive: zipfile.ZipFile) -> int:
    """The area that gaps before filled cells span, in the sheet where that is most."""
    most = 0
    for sheet in re.split(rb"<table:table ", archive.read("content.xml")):
        sheet = sheet[: sheet.rfind(b"value-type")]
        down = sum(map(int, re.findall(rb'rows-repeated="(\d+)"', sheet)))
        filled = (
            row[: row.rfind(b"value-type")]
            for row in (sheet + b"value-type").split(b"table-row>")
            if b"value-type" in row
        )
        gaps = (sum(map(int, re.findall(rb'columns-repeated="(\d+)"', row))) for row in filled)
        most = max(most, down * max(gaps, default=0))
    return most
