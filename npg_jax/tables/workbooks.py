"""The sheets of a workbook as grids. `files` sends every workbook here.

Calamine opens all four formats, but it hides some broken cells, and refuses some good tables. Each
other reader opens one format only, and its docstring says what calamine gets wrong there.
`tests/tables/test_workbooks.py` shows each fault, so a test will fail when calamine mends one.

    xlsx    openpyxl
    xls     xlrd
    ods     the standard library's XML parser
    xlsb    calamine

Each library is imported only when its format is met.
"""

import contextlib
import io
import itertools
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZIP_DEFLATED, ZipFile

from npg_jax.errors import InputError, size, suggest
from npg_jax.tables.grids import MAX_UNPACKED_BYTES, Cells, CellValue, Formula, Grid, RowReader
from npg_jax.tables.text import composed

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_MAX_COLUMNS = 1024  # Cells further to the right are taken to be strays.
_MAX_ROWS = 2**24  # The height of LibreOffice's largest sheets.

_STRICT_NAMESPACE = re.compile(rb"""(?<=["'])http://purl\.oclc\.org/ooxml/(\w+)/""")

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
_LIBRE_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"


class _Merge(NamedTuple):
    """Cells that are merged down a column, counted from 0 and with both ends included."""

    top: int
    column: int
    bottom: int


def read(content: bytes, path: Path, sheet: str | None) -> list[Grid]:
    """Return a grid for each sheet of a workbook, or only for the sheet that is named."""

    def guarded(rows: RowReader) -> Iterator[Cells]:
        with _refusing_damage(path):
            yield from rows()

    with _refusing_damage(path), warnings.catch_warnings(action="ignore"):
        grids = _read_any_format(content, path)
    names = [composed(str(grid.sheet)) for grid in grids]
    if sheet is not None and (sheet := composed(str(sheet))) not in names:
        raise InputError(f"{path} has no sheet {sheet!r}. {suggest(sheet, names)}")
    chosen = (grid for grid, name in zip(grids, names, strict=True) if sheet in (None, name))
    return [grid._replace(rows=partial(guarded, grid.rows)) for grid in chosen]


@contextlib.contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, GeneratorExit):
        raise
    except BaseException:  # A damaged workbook raises nearly anything, and calamine panics.
        advice = "Save it as xlsx or CSV."
        raise InputError(f"{path} is not a workbook that can be read. {advice}") from None


def _read_any_format(content: bytes, path: Path) -> list[Grid]:
    if not content.startswith(b"PK"):
        with contextlib.suppress(Exception):  # Calamine opens some damaged files that xlrd cannot.
            return _read_xls(content)
        return _read_with_calamine(content)
    archive = ZipFile(io.BytesIO(content))
    members = archive.namelist()
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        limit = size(MAX_UNPACKED_BYTES)
        raise InputError(f"{path} unpacks to over {limit}. Save the columns as CSV.")
    if any("\\" in name for name in members):
        return _read_any_format(_rewritten(archive, lambda part: part), path)
    if any(name.casefold().endswith("workbook.bin") for name in members):
        return _read_with_calamine(content)
    if "content.xml" in members:
        return _read_ods(archive)
    if "xl/workbook.xml" in members:
        return _read_xlsx(content, archive)
    with contextlib.suppress(Exception):  # Calamine ignores the case of the members' names.
        return _read_xlsx(content, archive)
    return _read_with_calamine(content)


def _unmerged(rows: Iterable[Cells], merges: Iterable[_Merge]) -> Iterator[Cells]:
    """Repeat the value of each merged cell in all of its rows, except those that are blank."""
    starting_at = defaultdict(list)
    for merge in merges:
        starting_at[merge.top].append(merge)
    values: dict[_Merge, CellValue] = {}
    for index, row in enumerate(rows):
        values = {merge: value for merge, value in values.items() if merge.bottom >= index}
        values |= {m: row[m.column] for m in starting_at.get(index, ()) if m.column < len(row)}
        if values and any(cell != "" for cell in row):
            row = list(row)
            for merge, value in values.items():
                row += [""] * (merge.column + 1 - len(row))
                row[merge.column] = value
        yield row


def _rewritten(archive: ZipFile, change: Callable[[bytes], bytes]) -> bytes:
    """Return a copy of the archive in which each member is `change(content)`.

    Some Windows programs put backslashes in the members' names. The copy has slashes.
    """
    file = io.BytesIO()
    with ZipFile(file, "w", ZIP_DEFLATED, compresslevel=1) as copy:
        for name in archive.namelist():
            copy.writestr(name.replace("\\", "/"), change(archive.read(name)))
    return file.getvalue()


def _read_xlsx(content: bytes, archive: ZipFile) -> list[Grid]:
    """Read an xlsx workbook row by row, with openpyxl.

    Calamine reads a formula with no stored result as a blank. It also refuses a whole sheet that
    has a stray cell far from the rest, or a duration too long for Python.
    """
    from openpyxl.reader.excel import ExcelReader

    members = archive.namelist()
    indexes = (name for name in members if re.search(r"workbook[^/]*\.(xml|rels)$", name))
    if any(_STRICT_NAMESPACE.search(archive.read(name)) for name in indexes):
        # Strict Open XML has the same cells under other XML namespaces, which openpyxl ignores.
        ordinary = rb"http://schemas.openxmlformats.org/\1/2006/"
        content = _rewritten(archive, lambda part: _STRICT_NAMESPACE.sub(ordinary, part))
    # One reader of openpyxl gives either the formulas or their results, and not both.
    results = ExcelReader(io.BytesIO(content), read_only=True, data_only=True)
    formulas = ExcelReader(io.BytesIO(content), read_only=True)
    results.read()
    formulas.read()
    member_of = {sheet.name: link.target for sheet, link in results.parser.find_sheets()}

    def rows(name: str) -> Iterator[Cells]:
        # In read-only mode only the sheet's XML shows which cells are merged.
        xml = results.archive.read(member_of[name])
        cells = _xlsx_cells(results.wb[name])
        if re.search(rb"<(\w+:)?f[ >]", xml):
            cells = map(_with_formulas, cells, _xlsx_cells(formulas.wb[name]))
        return _unmerged(cells, _xlsx_merges(xml))

    return [
        Grid(partial(rows, each.title), sheet=each.title, is_hidden=each.sheet_state != "visible")
        for each in results.wb.worksheets
    ]


def _xlsx_cells(sheet: "Worksheet") -> Iterator[Cells]:
    sheet.reset_dimensions()
    rows = (row[:_MAX_COLUMNS] for row in sheet.iter_rows(values_only=True))
    while True:
        # Openpyxl warns of dates that overflow. The filter must not stay on during a `yield`.
        with warnings.catch_warnings(action="ignore"):
            batch = list(itertools.islice(rows, 100))
        if not batch:
            return
        yield from (["" if cell is None else cell for cell in row] for row in batch)


def _xlsx_merges(xml: bytes) -> Iterator[_Merge]:
    from openpyxl.utils.cell import range_boundaries

    for merged in re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml):
        left, top, _, bottom = range_boundaries(merged.decode())
        yield _Merge(top - 1, left - 1, bottom - 1)


def _with_formulas(results: Cells, written: Cells) -> Cells:
    """Return a row's results, with a `Formula` in each cell that was written as one."""
    texts = (getattr(cell, "text", cell) for cell in written)
    row = []
    for result, text in zip(results, texts, strict=False):
        is_formula = isinstance(text, str) and text.startswith("=") and text != result
        stored = None if result == "" else result
        row.append(Formula(str(text), stored) if is_formula else result)
    return row


def _read_xls(content: bytes) -> list[Grid]:
    """Read a workbook of Excel 97 to 2003 with xlrd.

    Calamine refuses a whole sheet that has a duration too long for Python.
    """
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )

    def value(cell: xlrd.sheet.Cell) -> CellValue:
        # Errors, flags and dates are all stored as numbers, and must not pass for them.
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#ERROR")
        if cell.ctype == xlrd.XL_CELL_DATE:
            with contextlib.suppress(OverflowError, ValueError):
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            return "#VALUE!"
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: xlrd.sheet.Sheet) -> Iterator[Cells]:
        merges = [_Merge(top, left, end - 1) for top, end, left, _ in sheet.merged_cells]
        return _unmerged((list(map(value, row)) for row in sheet.get_rows()), merges)

    return [
        Grid(partial(rows, sheet), sheet=sheet.name, is_hidden=bool(sheet.visibility))
        for sheet in book.sheets()
    ]


def _read_ods(archive: ZipFile) -> list[Grid]:
    """Read an OpenDocument spreadsheet from its XML, keeping repeated rows as one.

    Calamine reads an error as a zero, misses merged cells, and refuses a whole workbook in which
    one sheet has a stray cell far from the rest.
    """
    grids, hidden_styles = [], set()
    runs: list[tuple[Cells, int]] = []  # Each row, with the number of times that it is repeated.
    merges: list[_Merge] = []
    height = 0
    for _, element in iterparse(archive.open("content.xml")):
        if element.tag == f"{_STYLE}style":
            if any(part.get(f"{_TABLE}display") == "false" for part in element):
                hidden_styles.add(element.get(f"{_STYLE}name"))
        elif element.tag == f"{_TABLE}table-row":
            cells, spans = _ods_row(element)
            merges += [_Merge(height, column, height + span - 1) for column, span in spans.items()]
            repeats = min(_ods_count(element, "rows-repeated"), _MAX_ROWS - height)
            runs.append((cells, repeats))
            height += repeats
            element.clear()
        elif element.tag == f"{_TABLE}table":
            is_hidden = element.get(f"{_TABLE}style-name") in hidden_styles
            rows = partial(_ods_rows, runs, merges)
            grids.append(Grid(rows, sheet=element.get(f"{_TABLE}name"), is_hidden=is_hidden))
            runs, merges, height = [], [], 0
    return grids


def _ods_rows(runs: list[tuple[Cells, int]], merges: list[_Merge]) -> Iterator[Cells]:
    """Expand the repeated rows, up to the last row that has a value."""
    end = max((index for index, (cells, _) in enumerate(runs, 1) if cells), default=0)
    return _unmerged((cells for cells, repeats in runs[:end] for _ in range(repeats)), merges)


def _ods_row(row: Element) -> tuple[Cells, dict[int, int]]:
    """Return a row's cells up to the last value, and the height of each merged one by column."""
    cells: list[CellValue] = []
    spans = {}
    column = 0
    for cell in row:
        repeats = min(_ods_count(cell, "columns-repeated"), _MAX_COLUMNS - column)
        if repeats and (value := _ods_value(cell)) != "":
            cells += [""] * (column - len(cells)) + [value] * repeats
            if (span := _ods_count(cell, "rows-spanned")) > 1:
                spans[column] = span
        column += repeats
    return cells, spans


def _ods_count(element: Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _ods_value(cell: Element) -> CellValue:
    text = " ".join(map(_ods_text, cell.findall(f"{_TEXT}p")))
    if cell.get(_LIBRE_TYPE) == "error":
        return text or "#ERROR"
    kind = cell.get(f"{_OFFICE}value-type")
    value: CellValue = cell.get(f"{_OFFICE}{kind}-value") or text
    if kind in ("float", "currency", "percentage"):
        value = float(cell.get(f"{_OFFICE}value") or "nan")
    elif kind == "boolean":
        value = cell.get(f"{_OFFICE}boolean-value") == "true"
    if (formula := cell.get(f"{_TABLE}formula")) is None:
        return value
    return Formula(formula, value if kind or text else None)


def _ods_text(element: Element) -> str:
    start = " " if element.tag in (f"{_TEXT}s", f"{_TEXT}tab") else element.text or ""
    return start + "".join(_ods_text(child) + (child.tail or "") for child in element)


def _read_with_calamine(content: bytes) -> list[Grid]:
    """Read an xlsb file, which no other reader here opens, or a file that the others refuse."""
    from python_calamine import CalamineWorkbook, CellError, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def value(cell: CellValue | CellError) -> CellValue:
        return cell.value if isinstance(cell, CellError) else cell

    def rows(name: str) -> Iterator[Cells]:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        ranges = sheet.merged_cell_ranges
        merges = [_Merge(top, left, bottom) for (top, left), (bottom, _) in ranges]
        cells = sheet.to_python(skip_empty_area=False, preserve_errors=True)
        return _unmerged((list(map(value, row)) for row in cells), merges)

    visible = SheetVisibleEnum.Visible
    return [
        Grid(partial(rows, sheet.name), sheet=sheet.name, is_hidden=sheet.visible != visible)
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet
    ]
