"""The sheets of a workbook, of any format."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from npg_jax.errors import InputError, size, suggest
from npg_jax.tables.grids import MAX_UNPACKED_BYTES, Grid, Rows
from npg_jax.tables.merges import Merge, unmerged


def sheets(content: bytes, path: Path, wanted: str | None) -> list[Grid]:
    def guarded(rows: Rows) -> Iterator[Sequence[Any]]:
        with _refusing_damage(path):
            yield from rows()

    with _refusing_damage(path), warnings.catch_warnings(action="ignore"):
        found = _by_format(content, path)
    names = [str(reading.sheet) for reading in found]
    if wanted is not None and wanted not in names:
        raise InputError(f"{path} has no sheet {wanted!r}. {suggest(wanted, names)}")
    chosen = (reading for reading in found if wanted in (None, reading.sheet))
    return [reading._replace(rows=partial(guarded, reading.rows)) for reading in chosen]


@contextlib.contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, GeneratorExit):
        raise
    except BaseException:  # A damaged workbook raises nearly anything, and calamine panics.
        mend = "Save it as xlsx or CSV."
        raise InputError(f"{path} is not a workbook that can be read. {mend}") from None


def _by_format(content: bytes, path: Path) -> list[Grid]:
    """Each library is imported only for its own format."""
    if not content.startswith(b"PK"):
        from npg_jax.tables import xls

        with contextlib.suppress(Exception):  # Calamine forgives more.
            return xls.sheets(content)
        return _with_calamine(content)
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        limit = size(MAX_UNPACKED_BYTES)
        raise InputError(f"{path} unpacks to over {limit}. Save the columns as CSV.")
    if any(name.casefold().endswith("workbook.bin") for name in archive.namelist()):
        from npg_jax.tables import xlsb

        return _with_calamine(xlsb.with_errors_as_text(archive))
    if "content.xml" in archive.namelist():
        from npg_jax.tables import ods

        return ods.sheets(archive)
    from npg_jax.tables import xlsx

    if "xl/workbook.xml" in archive.namelist():
        return xlsx.sheets(content, archive)
    with contextlib.suppress(Exception):  # Calamine accepts more ways of naming the members.
        return xlsx.sheets(content, archive)
    return _with_calamine(content)


def _with_calamine(content: bytes) -> list[Grid]:
    """Read an xlsb file, or one that the other libraries refuse. Each sheet is read whole."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def rows(name: str) -> Iterator[Sequence[Any]]:
        sheet = book.get_sheet_by_name(name)
        ranges = getattr(sheet, "merged_cell_ranges", None) or ()
        merges = [Merge(top, left, bottom) for (top, left), (bottom, _) in ranges]
        return unmerged(sheet.to_python(skip_empty_area=False), merges)

    return [
        Grid(
            partial(rows, about.name),
            sheet=about.name,
            is_hidden=about.visible != SheetVisibleEnum.Visible,
        )
        for about in book.sheets_metadata
        if about.typ == SheetTypeEnum.WorkSheet
    ]
