"""The output folder, in which results, tables and figures are stored.

One process at a time writes in a folder, and it replaces or removes only files that npg wrote. The
hidden subfolder `.npg` holds the lock, the checkpoints and a record of which files those are.
"""

import contextlib
import hashlib
import itertools
import json
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Self, TypeAlias

from npg_jax.errors import InputError
from npg_jax.store.files import FolderLock, attempt, remove, replacing

Note: TypeAlias = dict[str, Any]
"""The content of a JSON file that one run leaves in the folder for the next."""


class FolderInUse(InputError):
    """Another run holds the lock of the folder."""


def write_files(path: Path, files: dict[str, bytes], warn: Callable[[str], None]) -> None:
    """Write files, given by name, into a folder, unless one would replace someone else's file."""
    with Folder(path, warn) as folder:
        folder.mark_copies_as_own(files)
        if foreign := folder.foreign_files(files):
            remedy = "Move it, or choose another folder."
            raise InputError(f"{path / foreign[0]} was not written by npg. {remedy}")
        for name, content in files.items():
            folder.write(name, content)


class Folder:
    """An output folder, as a context manager that holds the folder's lock.

    Attributes:
        path: The folder. Entering the context creates it if need be.
        private: The hidden subfolder for npg's own records.
        warn: The function that shows a warning to the user.
    """

    def __init__(self, path: Path, warn: Callable[[str], None] = warnings.warn):
        self.path = path
        self.private = path / ".npg"
        self.warn = warn
        self._lock = FolderLock(self.private / "lock")
        self._written: dict[str, str] = {}
        """For each file that npg wrote here, the digests that it may have, separated by spaces.

        A precious file has no digest.
        """

    def __enter__(self) -> Self:
        try:
            self.private.mkdir(parents=True, exist_ok=True)
            is_free = self._lock.acquire()
        except OSError as error:
            raise self._unwritable(error.strerror) from None
        if not is_free:
            remedy = "Wait for it to end, or choose another folder with --out."
            raise FolderInUse(f"Another run is using {self.path}. {remedy}")
        if not os.access(self.path, os.W_OK):
            self._lock.release()
            raise self._unwritable("Permission denied")
        if host := self._lock.other_host:
            self.warn(
                f"A run on {host} was using {self.path}, whose file system has no locks. "
                "Make sure that it has ended."
            )
        self._written = self.read_note("written") or {}
        return self

    def __exit__(self, *exception: object) -> None:
        self._lock.release()

    def _unwritable(self, reason: str | None) -> InputError:
        return InputError(f"Cannot write in {self.path}: {reason}. Choose another --out folder.")

    def read_note(self, note: str) -> Note | None:
        """Return the named note that an earlier run left, or None if it is missing or damaged."""
        content = _read(self.private / f"{note}.json")
        with contextlib.suppress(ValueError):
            found = json.loads(content or b"")
            return found if isinstance(found, dict) else None
        return None

    def write_note(self, note: str, content: Note) -> None:
        """Leave a named note in the hidden subfolder, for a later run to read."""
        with replacing(self.private / f"{note}.json", self.private / "scratch") as file:
            file.write(json.dumps(content).encode())

    def mark_as_own(self, name: str) -> None:
        """Record an existing file as npg's own and as precious, once the caller has checked it."""
        self._written[name] = ""

    def mark_copies_as_own(self, files: Mapping[str, bytes]) -> None:
        """Record as npg's own each existing file whose content is exactly what `files` gives."""
        for name in self.foreign_files(files):
            if self._digest_of(name) == _digest(files[name]):
                self._written[name] = _digest(files[name])

    def foreign_files(self, names: Iterable[str]) -> list[str]:
        """Return the names, among those given, of files that exist but that npg did not write."""
        others = (name for name in names if name not in self._written)
        return [name for name in others if os.path.lexists(self.path / name)]

    def write(self, name: str, content: bytes | memoryview, is_durable: bool = False) -> None:
        """Write a file. If the user has edited the old one, keep that under another name.

        Args:
            name: The file's name within the folder.
            content: The whole content.
            is_durable: Whether the file is costly to make again, as `results.nc` is. Such a file
                is flushed to the disk, is not checked for edits and is never removed as stale.
        """
        old = None if is_durable else self._digest_of(name)
        new = "" if is_durable else _digest(content)
        if old and old != new and old not in self._written.get(name, "").split():
            kept = self.set_aside(name, self.path / f"{Path(name).stem}-edited{Path(name).suffix}")
            self.warn(f"{self.path / name} has changed since npg wrote it. It is kept as {kept}.")
        # The record comes first, so that a kill cannot leave a file that looks foreign.
        self._written[name] = f"{new} {old or ''}".strip()
        self.write_note("written", self._written)
        with replacing(self.path / name, self.private / "scratch", is_durable) as file:
            file.write(content)

    def set_aside(self, name: str, target: Path) -> Path:
        """Move a file to the first free path of `target`, `target-2` and so on. Return that."""
        numbered = (target.with_stem(f"{target.stem}-{number}") for number in itertools.count(2))
        free = next(p for p in itertools.chain([target], numbered) if not os.path.lexists(p))
        path = self.path / name
        return attempt("move", path, lambda: path.replace(free))

    def remove_all_but(self, names: Iterable[str]) -> None:
        """Remove the files that npg wrote, except those named and any that the user has edited."""
        for name in self._written.keys() - set(names):
            if self._digest_of(name) in [None, *self._written[name].split()]:
                remove(self.path / Path(name).name)
                del self._written[name]
        self.write_note("written", self._written)

    def _digest_of(self, name: str) -> str | None:
        content = _read(self.path / Path(name).name)
        return None if content is None else _digest(content)


def _read(path: Path) -> bytes | None:
    """Return a file's content, or None if there is no such file."""

    def read() -> bytes | None:
        with contextlib.suppress(FileNotFoundError):
            return path.read_bytes() if path.is_file() else None
        return None

    return attempt("read", path, read)


def _digest(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()
