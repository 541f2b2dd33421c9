"""Reading text files that people type, in any common encoding.

Both configs and tables are read with these functions. This module imports no heavy library, so
that a bad config is reported quickly.
"""

import codecs
import re
import unicodedata
from pathlib import Path

from npg_jax.errors import InputError, size

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's bytes, and refuse a file that has more than `limit` of them."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {size(limit)}. Shorten or split it.")
    return content


def decode(content: bytes, source: str) -> tuple[str, bool]:
    """Return the text, with Unix line endings, and whether its encoding is a guess.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is taken for Windows-1252. `source`
    names the file in messages.
    """
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = next(marked, "utf-8")
    start = content[:200]
    if encoding == "utf-8" and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text, is_guess = content.decode(encoding), False
    except UnicodeDecodeError:
        text, is_guess = content.decode("cp1252", errors="replace"), True
    if is_guess and "\0" in text:
        raise InputError(f"{source} is not a text file that can be read. Save it as UTF-8.")
    return tidied(text), is_guess


def tidied(text: str) -> str:
    """Return the text with Unix line endings, and no byte order mark or end-of-file mark."""
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def composed(text: str) -> str:
    """Return the text with one spelling for each accented letter, of the two that Unicode has."""
    return unicodedata.normalize("NFC", text)


def folded(name: str) -> str:
    """Return a name in lower case and without spaces, underscores or invisible marks."""
    return re.sub(
        r"[\s_\xad\u200b-\u200f\u2060\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold()
    )
