"""Tables saved as text: their encodings, delimiters and quotes.

`files` calls `decoded` and then `read`. The delimiter is not guessed here: there is a grid for each
one, and `columns` keeps the grid whose header has the names that the user asked for.
"""

import contextlib
import csv
import io
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from npg_jax.errors import InputError
from npg_jax.tables.grids import MAX_BYTES, Cells, Grid, RowReader
from npg_jax.tables.text import decode, folded, tidied

SPACES = " "
"""The delimiter of a grid whose cells are separated by white space."""
_DELIMITERS = (",", ";", "\t", "|", SPACES)
_LEGACY_ENCODINGS = (
    *("cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1254", "cp1255"),
    *("cp1256", "cp1257", "cp874", "koi8_r", "cp866", "cp850", "mac_roman", "euc_jp"),
)
_SAMPLE_LENGTH = 100_000
_BETWEEN_SPACES = re.compile(r'"[^"]*"(?!\S)|\S+')
_AFTER_ONE_SPACE = re.compile(r'(?:^|[^\S\n])("[^"]*"(?!\S)|\S*)')


def read(text: str, path: Path) -> list[Grid]:
    """Return a grid of the text for each delimiter that it might have."""
    grids = []
    for mark in _DELIMITERS:
        rows: RowReader = partial(_spaced_rows, text)
        others: list[RowReader] = []
        if mark != SPACES:
            rows = partial(_csv_rows, text, path, mark)
            if '\\"' in text:
                others.append(partial(_csv_rows, text, path, mark, escape="\\"))
            if '"' in text:
                others.append(partial(_csv_rows, text, path, mark, ignores_quotes=True))
        is_quoted = _quotes_row_numbers(text, mark)
        grids.append(Grid(rows, mark, other_quotings=tuple(others), quotes_row_numbers=is_quoted))
    return grids


def decoded(content: bytes, path: Path, wanted: Sequence[str], encoding: str | None) -> str:
    """Return a file's text.

    Args:
        content: The file's bytes.
        path: The file, for messages.
        wanted: The names of the columns that the user asked for. If the file is not Unicode, the
            likeliest legacy encoding in which these names appear is taken.
        encoding: The encoding that the user gave, if any.
    """
    if encoding:
        try:
            return tidied(content.decode(encoding)).replace("\ufeff", "")
        except LookupError:
            raise InputError(f"--encoding: {encoding!r} is unknown. Try cp1251 or cp932.") from None
        except UnicodeError:
            raise InputError(f"{path} is not in {encoding}. Give another --encoding.") from None
    text, is_guess = decode(content, str(path))
    if is_guess:
        import charset_normalizer

        sample = content[:_SAMPLE_LENGTH]
        guesses = [guess.encoding for guess in charset_normalizer.from_bytes(sample)]
        # In a wide encoding a letter's second byte can look like a delimiter or a backslash.
        wide = [name for name in guesses[:1] if re.match("cp9|shift|gb|big5|euc", name)]
        names = [folded(name) for name in wanted if not name.isascii()]
        for name in (*wide, "cp1252", *guesses, *_LEGACY_ENCODINGS):
            with contextlib.suppress(UnicodeError):
                head = folded(sample.decode(name, "ignore"))
                if all(word in head for word in names) and not (name in wide and _is_western(text)):
                    return tidied(content.decode(name))
    return text.replace("\ufeff", "")  # Files joined end to end keep their byte order marks.


def _is_western(text: str) -> bool:
    """Return whether letters outside ASCII come singly, as accents do, and not in runs."""
    return not re.search(r"[^\x00-\x7f].?[^\x00-\x7f].?[^\x00-\x7f]", text[:_SAMPLE_LENGTH])


def _quotes_row_numbers(text: str, delimiter: str) -> bool:
    """Return whether most rows start with a quoted whole number and have an unquoted number."""
    lines = text[:_SAMPLE_LENGTH].splitlines()
    mark = re.escape(delimiter)
    row = re.compile(rf'"\d+"(?:{mark}"[^"]*"|{mark}(?:NA)?)*{mark}-?\d')
    return 2 * sum(bool(row.match(line)) for line in lines) > len(lines)


def _csv_rows(
    text: str, path: Path, delimiter: str, escape: str | None = None, ignores_quotes: bool = False
) -> Iterator[Cells]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_BYTES))
    reader = csv.reader(
        io.StringIO(text),
        delimiter=delimiter,
        escapechar=escape,
        quoting=csv.QUOTE_NONE if ignores_quotes else csv.QUOTE_MINIMAL,
        skipinitialspace=True,
        strict=True,  # Otherwise a quote that is never closed would swallow the rows after it.
    )
    number = 1
    try:
        for row in reader:
            yield list(map(_unquoted, row)) if ignores_quotes else row
            number += 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}. Check the quotes there.") from None


def _spaced_rows(text: str) -> Iterator[Cells]:
    cell = _AFTER_ONE_SPACE if _has_single_spaces(text) else _BETWEEN_SPACES
    for line in io.StringIO(text):
        yield list(map(_unquoted, cell.findall(line)))


def _has_single_spaces(text: str) -> bool:
    """Return whether splitting at each space makes every row one cell wider than the header.

    R writes such tables, in which a further space marks an empty cell. If the header has no
    quotes, only the last cell may be empty, because columns that are lined up look the same.
    """
    lines = (line for line in io.StringIO(text) if line.strip() and not line.startswith("#"))
    names = _AFTER_ONE_SPACE.findall(next(lines, ""))
    is_quoted = all(name.startswith('"') for name in names)
    return all(names) and all(
        len(row) == len(names) + 1 and (all(row[:-1]) or (is_quoted and row[0].startswith('"')))
        for row in map(_AFTER_ONE_SPACE.findall, lines)
    )


def _unquoted(cell: str) -> str:
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell
