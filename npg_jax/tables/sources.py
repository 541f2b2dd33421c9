"""The rows of a CSV file or a workbook, with no cell interpreted."""

import csv
import io
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from npg_jax.errors import InputError, suggest
from npg_jax.text import decode, read_bytes, size

MAX_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
_DELIMITERS = ",;\t|"
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Reading(NamedTuple):
    """One way to see the file as rows: by a delimiter, or as one of its sheets."""

    rows: Callable[[], Iterator[Sequence[Any]]]
    delimiter: str | None = None
    sheet: str | None = None


def readings(path: Path, sheet: str | None) -> list[Reading]:
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(_WORKBOOK_MARKS):
        return _sheets(content, path, sheet)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheets. Leave out --sheet.")
    text, _ = decode(content, str(path))  # A wrong guess can garble a name, but not a digit.
    return [Reading(partial(_csv_rows, text, mark, path), mark) for mark in _DELIMITERS]


def _csv_rows(text: str, delimiter: str, path: Path) -> Iterator[list[str]]:
    """Strict, because a quote that is never closed would swallow the rows after it."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    done = 0
    try:
        for done, row in enumerate(reader, start=1):  # noqa: B007
            yield row
    except csv.Error as error:
        raise InputError(f"{path}, row {done + 1}: {error}. Check the quotes there.") from None


def _sheets(content: bytes, path: Path, wanted: str | None) -> list[Reading]:
    from python_calamine import CalamineError, CalamineWorkbook

    unreadable = InputError(f"{path} is not a workbook that can be read. Save it as xlsx or CSV.")
    try:
        if content.startswith(b"PK"):
            members = zipfile.ZipFile(io.BytesIO(content)).infolist()
            if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
                limit = size(MAX_UNPACKED_BYTES)
                raise InputError(f"{path} unpacks to over {limit}. Save the columns as CSV.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if wanted is not None and wanted not in book.sheet_names:
            raise InputError(f"{path} has no sheet {wanted!r}. {suggest(wanted, book.sheet_names)}")
        names = book.sheet_names if wanted is None else [wanted]
        grids = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    except (CalamineError, zipfile.BadZipFile):
        raise unreadable from None
    return [Reading(grid.__iter__, sheet=name) for name, grid in grids.items()]
