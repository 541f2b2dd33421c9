"""From a file or a DataFrame to grids of cells, which is the first step of `columns.read`.

A file's kind is told by its content and not by its name. Archives, Parquet, Stata and HTML are
read here. Text goes to `delimited`, and workbooks go to `workbooks`.
"""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from html.parser import HTMLParser
from pathlib import Path
from typing import IO, TYPE_CHECKING

from npg_jax.errors import InputError, listing, size
from npg_jax.tables import delimited, workbooks
from npg_jax.tables.grids import MAX_BYTES, MAX_CELLS, MAX_UNPACKED_BYTES, Cells, Grid
from npg_jax.tables.text import read_bytes

if TYPE_CHECKING:
    import pandas as pd

# The bytes that each kind of file starts with.
_ZIP = b"PK\x03\x04"
_XLS = b"\xd0\xcf\x11\xe0"
_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")  # The level, then a first block or the end.
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00")

_WIDEST_HTML_SPAN = 1000


def read(path: Path, wanted: Sequence[str], sheet: str | None, encoding: str | None) -> list[Grid]:
    """Return every grid in which the file might hold its table.

    Args:
        path: The file.
        wanted: The names of the columns that the user asked for, which help to tell the encoding.
        sheet: The only sheet of a workbook to read, or None for all of them.
        encoding: The encoding of a text file, or None to detect it.
    """
    try:
        content = _unpacked(read_bytes(path, MAX_BYTES), path)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is not a workbook that can be read, nor a whole archive with no password. "
            "Save the table as CSV."
        ) from None
    if content.startswith((_ZIP, _XLS)):
        return workbooks.read(content, path, sheet)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheets. Leave out --sheet.")
    if content.startswith(b"PAR1"):
        return [_read_parquet(content, path)]
    if _STATA.match(content):
        return [_read_stata(content, path)]
    text = delimited.decoded(content, path, wanted, encoding)
    if re.match(r"\s*<", text) and re.search(r"(?i)<table\b", text):
        parser = _HtmlTableParser()
        parser.feed(text)
        parser.close()
        return [Grid(rows.__iter__) for rows in parser.tables]
    return delimited.read(text, path)


def from_frame(frame: "pd.DataFrame") -> Grid:
    """Return a DataFrame as a grid, with its header first and any named index as columns."""
    frame = _with_index(frame)

    def rows() -> Iterator[Cells]:
        yield list(frame.columns)
        cells = frame.astype(object).where(frame.notna(), "")
        yield from cells.itertuples(index=False, name=None)

    kinds = enumerate(frame.dtypes)
    categories = {index: list(kind.categories) for index, kind in kinds if kind.name == "category"}
    return Grid(rows, categories=categories)


def _with_index(frame: "pd.DataFrame") -> "pd.DataFrame":
    is_named = any(name is not None and name not in frame for name in frame.index.names)
    return frame.reset_index() if is_named else frame


def _unpacked(content: bytes, path: Path) -> bytes:
    """Return the table inside a compressed file or a zip archive, and any other file as it is."""
    file = io.BytesIO(content)
    stream: io.BufferedIOBase | IO[bytes] = file
    if content.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=file)
    elif _BZIP2.match(content):
        stream = bz2.BZ2File(file)
    elif content.startswith(b"\xfd7zXZ"):
        stream = lzma.LZMAFile(file)  # noqa: SIM115
    elif content.startswith(_ZIP):
        archive = zipfile.ZipFile(file)
        is_workbook = {"[Content_Types].xml", "content.xml"} & {*archive.namelist()}
        if not is_workbook:
            stream = archive.open(_only_table(archive, path))
    inner = content if stream is file else stream.read(MAX_BYTES + 1)
    if len(inner) > MAX_BYTES:
        raise InputError(f"{path} unpacks to over {size(MAX_BYTES)}. Shorten or split it.")
    return inner


def _only_table(archive: zipfile.ZipFile, path: Path) -> str:
    """Return the one member that is not a folder, a hidden file, a readme or a licence."""
    members = [name for name in archive.namelist() if not re.search(r"(^|/)(\.|__|$)", name)]
    if len(members) > 1:
        members = [name for name in members if not re.search("(?i)readme|licen[cs]e", name)]
    if len(members) != 1:
        raise InputError(f"{path} is a zip of {listing(members) or 'nothing'}. Unpack one table.")
    return members[0]


def _read_parquet(content: bytes, path: Path) -> Grid:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        about = file.metadata
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        if unpacked > MAX_UNPACKED_BYTES or about.num_rows * about.num_columns > MAX_CELLS:
            limits = f"{size(MAX_UNPACKED_BYTES)} or {MAX_CELLS:,} cells"
            raise InputError(f"{path} unpacks to over {limits}. Save fewer columns or rows.")
        frame = _with_index(file.read().to_pandas())
        # Parquet restores only categories of text. Categories of numbers are in the metadata.
        for column in (file.schema_arrow.pandas_metadata or {}).get("columns", ()):
            if column["pandas_type"] == "categorical" and column["name"] in frame:
                frame[column["name"]] = frame[column["name"]].astype("category")
        return from_frame(frame)
    except (pyarrow.ArrowException, OSError):
        advice = "Save it as CSV."
        raise InputError(f"{path} is not a Parquet file that can be read. {advice}") from None


def _read_stata(content: bytes, path: Path) -> Grid:
    import pandas as pd

    try:
        with warnings.catch_warnings(action="ignore"):
            return from_frame(pd.read_stata(io.BytesIO(content), convert_dates=False))
    except Exception:  # A damaged file raises nearly anything.
        raise InputError(f"{path} is not a Stata file that can be read. Save it as CSV.") from None


class _HtmlTableParser(HTMLParser):
    """Collects the tables of an HTML page, which many systems export under a workbook's name.

    A cell that spans rows is repeated in each, and a cell that spans columns fills the first.
    """

    def __init__(self) -> None:
        super().__init__()
        self.tables: list[list[list[str]]] = []
        self._rows_to_fill: dict[int, int] = {}  # By the column of a cell that spans rows.
        self._column: int | None = None  # The position of the cell that is open, if one is.

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        """Start a table, a row or a cell."""
        if tag == "table":
            self.tables.append([])
            self._rows_to_fill = {}
        elif tag == "tr" and self.tables:
            self.tables[-1].append([])
            self._fill_from_above()
        elif tag in ("td", "th") and self.tables and self.tables[-1]:
            row = self.tables[-1][-1]
            spans = {key: value for key, value in attrs if value and value.isdecimal()}
            self._column = len(row)
            self._rows_to_fill[self._column] = int(spans.get("rowspan", 1)) - 1
            row += [""] * min(int(spans.get("colspan", 1)) or 1, _WIDEST_HTML_SPAN)
            self._fill_from_above()

    def handle_endtag(self, tag: str) -> None:
        """Close the open cell."""
        if tag in ("td", "th", "tr", "table"):
            self._column = None

    def handle_data(self, data: str) -> None:
        """Add text to the open cell."""
        if self._column is not None and self.tables[-1] and self._column < len(self.tables[-1][-1]):
            self.tables[-1][-1][self._column] += data.strip()

    def _fill_from_above(self) -> None:
        *above, row = self.tables[-1][-2:]
        while above and self._rows_to_fill.get(len(row), 0) > 0 and len(row) < len(above[0]):
            self._rows_to_fill[len(row)] -= 1
            row.append(above[0][len(row)])
