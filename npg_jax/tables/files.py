"""Telling what kind of file a table is, by its content and not by its name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from npg_jax.errors import InputError, listing, size
from npg_jax.tables import delimited, frames, markup, workbooks
from npg_jax.tables.grids import MAX_BYTES, Grid
from npg_jax.tables.text import read_bytes

_COMPRESSED: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,  # The level, then a first block or the end.
    rb"\xfd7zXZ": lzma.open,
}
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Hints(NamedTuple):
    """What a user can say of a file."""

    sheet: str | None = None
    encoding: str | None = None


def readings(path: Path, wanted: Sequence[str], hints: Hints) -> list[Grid]:
    content = _unpacked(read_bytes(path, MAX_BYTES), path)
    if content.startswith((_ZIP, _OLD_EXCEL)):
        return workbooks.read(content, path, hints.sheet)
    if hints.sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheets. Leave out --sheet.")
    if content.startswith(b"PAR1"):
        return [frames.parquet(content, path)]
    if re.match(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00", content):
        return [frames.stata(content, path)]
    text = delimited.decoded(content, path, wanted, hints.encoding)
    if re.match(r"\s*<", text) and re.search(r"(?i)<table\b", text):
        return markup.tables(text)
    return delimited.read(text, path)


def _unpacked(content: bytes, path: Path) -> bytes:
    def limited(stream: IO[bytes]) -> bytes:
        if len(inner := stream.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise InputError(f"{path} unpacks to over {size(MAX_BYTES)}. Shorten or split it.")
        return inner

    try:
        for mark, opener in _COMPRESSED.items():
            if re.match(mark, content):
                return limited(opener(io.BytesIO(content)))
        if not content.startswith(_ZIP):
            return content
        archive = zipfile.ZipFile(io.BytesIO(content))
        if {"[Content_Types].xml", "content.xml"} & {*archive.namelist()}:
            return content  # A workbook.
        members = [name for name in archive.namelist() if not re.search(r"(^|/)(\.|__|$)", name)]
        if len(members) > 1:
            members = [name for name in members if not re.search("(?i)readme|licen[cs]e", name)]
        if len(members) != 1:
            raise InputError(
                f"{path} is a zip of {listing(members) or 'nothing'}. Unpack one table."
            )
        return limited(archive.open(members[0]))
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is not a workbook that can be read, nor a whole archive with no password. "
            "Save the table as CSV."
        ) from None
