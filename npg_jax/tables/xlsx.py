"""Excel's workbooks since 2007, row by row, so that a stray far cell costs no memory."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import openpyxl
from openpyxl.utils.cell import range_boundaries

from npg_jax.tables.archives import rewritten
from npg_jax.tables.grids import WIDEST, Formula, Grid
from npg_jax.tables.merges import Merge, unmerged

_STRICT = re.compile(rb"""(?<=["'])http://purl\.oclc\.org/ooxml/(\w+)/""")


def sheets(content: bytes, archive: zipfile.ZipFile) -> list[Grid]:
    """Read an ordinary workbook, or a Strict Open XML one."""
    indexes = (
        name for name in archive.namelist() if re.search(r"workbook[^/]*\.(xml|rels)$", name)
    )
    is_strict = any(_STRICT.search(archive.read(name)) for name in indexes)
    if is_strict or any("\\" in name for name in archive.namelist()):
        content = rewritten(archive, _with_ordinary_namespaces)
        archive = zipfile.ZipFile(io.BytesIO(content))
    load = partial(openpyxl.load_workbook, read_only=True)
    values, texts = (load(io.BytesIO(content), data_only=only) for only in (True, False))
    return [
        Grid(
            partial(_rows, archive, sheet, texts[sheet.title]),
            sheet=sheet.title,
            is_hidden=sheet.sheet_state != "visible",
        )
        for sheet in values.worksheets
    ]


def _with_ordinary_namespaces(name: str, content: bytes) -> bytes:
    """Strict Open XML has the same cells under other XML namespaces, which openpyxl ignores."""
    return _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", content)


def _rows(archive: zipfile.ZipFile, values: Any, texts: Any) -> Iterator[Sequence[Any]]:
    """The two are one sheet, with its formulas' results and with the formulas."""
    markup, stored = archive.read(values._worksheet_path), _cells(values)
    if re.search(rb"<(\w+:)?f[ >]", markup):
        stored = map(_with_formulas, stored, _cells(texts))
    ranges = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', markup)
    bounds = (range_boundaries(merged.decode()) for merged in ranges)
    rows = unmerged(stored, [Merge(top - 1, left - 1, end - 1) for left, top, _, end in bounds])
    while True:
        with warnings.catch_warnings(action="ignore"):  # Of dates that overflow.
            batch = list(itertools.islice(rows, 100))
        if not batch:
            return
        yield from batch


def _cells(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()
    for row in sheet.iter_rows(values_only=True):
        yield ["" if cell is None else cell for cell in row[:WIDEST]]


def _with_formulas(stored: Sequence[Any], written: Sequence[Any]) -> list[Any]:
    texts = (getattr(cell, "text", cell) for cell in written)
    return [
        Formula(text, None if value == "" else value)
        if isinstance(text, str) and text.startswith("=") and text != value
        else value
        for value, text in zip(stored, texts, strict=False)
    ]
