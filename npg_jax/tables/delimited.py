"""Tables saved as text: their encodings, delimiters and quotes."""

import contextlib
import csv
import io
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from npg_jax.errors import InputError
from npg_jax.tables.grids import MAX_BYTES, Grid
from npg_jax.tables.text import decode, folded, tidied

SPACES = " "
_DELIMITERS = ",;\t|"
_LEGACY = ("cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1254", "cp1255")
_LEGACY_TOO = ("cp1256", "cp1257", "cp874", "koi8_r", "cp866", "cp850", "mac_roman", "euc_jp")
_SAMPLE = 100_000
_BETWEEN_SPACES = re.compile(r'"[^"]*"(?!\S)|\S+')
_AFTER_ONE_SPACE = re.compile(r'(?:^|[^\S\n])("[^"]*"(?!\S)|\S*)')


def decoded(content: bytes, path: Path, wanted: Sequence[str], encoding: str | None) -> str:
    """A legacy encoding is known by the names that are asked for, or else guessed."""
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

        guesses = [guess.encoding for guess in charset_normalizer.from_bytes(content[:_SAMPLE])]
        # In these a letter's second byte can look like a delimiter or a backslash.
        wide = [name for name in guesses[:1] if re.match("cp9|shift|gb|big5|euc", name)]
        names = [folded(name) for name in wanted if not name.isascii()]
        for name in (*wide, "cp1252", *guesses, *_LEGACY, *_LEGACY_TOO):
            with contextlib.suppress(UnicodeError):
                head = folded(content[:_SAMPLE].decode(name, "ignore"))
                if all(word in head for word in names) and not (name in wide and _is_western(text)):
                    return tidied(content.decode(name))
    return text.replace("\ufeff", "")  # Files that are joined end to end keep their marks.


def _is_western(text: str) -> bool:
    """Accents come singly, and the letters of wide encodings in runs."""
    return not re.search(r"[^\x00-\x7f].?[^\x00-\x7f].?[^\x00-\x7f]", text[:_SAMPLE])


def readings(text: str, path: Path) -> list[Grid]:
    rules: list[dict[str, Any]] = [{"escapechar": "\\"}] * ('\\"' in text)
    rules += [{"quoting": csv.QUOTE_NONE}] * ('"' in text)
    found = []
    for mark in _DELIMITERS:
        rows = partial(_rows, text, path, delimiter=mark)
        found.append(
            Grid(rows, mark, other_quotings=tuple(partial(rows, **rule) for rule in rules))
        )
    found.append(Grid(partial(_spaced_rows, text), SPACES))
    return [
        reading._replace(quotes_row_numbers=_quotes_row_numbers(text, mark))
        for reading, mark in zip(found, _DELIMITERS + SPACES, strict=True)
    ]


def _quotes_row_numbers(text: str, delimiter: str) -> bool:
    lines, mark = text[:_SAMPLE].splitlines(), re.escape(delimiter)
    row = re.compile(rf'"\d+"(?:{mark}"[^"]*"|{mark}(?:NA)?)*{mark}-?\d')
    return 2 * sum(bool(row.match(line)) for line in lines) > len(lines)


def _rows(text: str, path: Path, **dialect: Any) -> Iterator[list[str]]:
    """Strict, because a quote that is never closed would swallow the rows after it."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_BYTES))
    reader, done = csv.reader(io.StringIO(text), skipinitialspace=True, strict=True, **dialect), 0
    try:
        for done, row in enumerate(reader, start=1):  # noqa: B007
            yield list(map(_unquoted, row)) if "quoting" in dialect else row
    except csv.Error as error:
        raise InputError(f"{path}, row {done + 1}: {error}. Check the quotes there.") from None


def _spaced_rows(text: str) -> Iterator[list[str]]:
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
