"""Making the errors in an xlsb workbook visible to calamine, which reads them as blanks.

A sheet is a series of records, each with a type, a length and a body. Microsoft's specification
[MS-XLSB] defines them.
"""

import re
import struct
import zipfile

from xlrd import error_text_from_code

from npg_jax.tables.archives import rewritten

_ERRORS = (b"\x03", b"\x0b")  # The record types BrtCellError and BrtFmlaError.
_TEXT = 6  # The record type BrtCellSt.
_TYPE_AND_LENGTH = re.compile(rb"([\x80-\xff]?[\x00-\x7f])([\x80-\xff]{0,3}[\x00-\x7f])")


def with_errors_as_text(archive: zipfile.ZipFile) -> bytes:
    """Return the workbook with each error cell replaced by its text, such as `#DIV/0!`."""
    return rewritten(archive, _part)


def _part(name: str, content: bytes) -> bytes:
    if not re.search(r"(?i)worksheets[/\\][^/\\]+\.bin$", name):
        return content
    pieces, copied, end = [], 0, 0
    while head := _TYPE_AND_LENGTH.match(content, end):
        body = head.end()
        end = body + sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[2]))
        if head[1] in _ERRORS:
            # A cell's body starts with 8 bytes for its column and style. The error's code follows.
            text = error_text_from_code.get(content[body + 8], "#ERROR")
            cell = struct.pack("<8sI", content[body : body + 8], len(text))
            cell += text.encode("utf-16-le")
            pieces += [content[copied : head.start()], bytes([_TEXT, len(cell)]), cell]
            copied = end
    return b"".join([*pieces, content[copied:]])
