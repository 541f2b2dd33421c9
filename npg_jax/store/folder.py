"""An output folder: one writer at a time, and only its own files ever replaced or removed."""

import contextlib
import hashlib
import itertools
import json
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Self

from npg_jax.errors import InputError
from npg_jax.store.files import FolderLock, attempt, remove, replacing


class FolderInUse(InputError):
    pass


class Folder:
    """Holds the folder's lock while it is open."""

    def __init__(self, path: Path, warn: Callable[[str], None] = warnings.warn):
        self.path, self.private, self.warn = path, path / ".npg", warn
        self._lock = FolderLock(self.private / "lock")
        self._written: dict[str, str] = {}
        """The digests that each file written here may have, or none if it is precious."""

    def __enter__(self) -> Self:
        try:
            self.private.mkdir(parents=True, exist_ok=True)
            is_free = self._lock.acquire()
        except OSError as error:
            raise self._unwritable(error.strerror) from None
        if not is_free:
            mend = "Wait for it to end, or choose another folder with --out."
            raise FolderInUse(f"Another run is using {self.path}. {mend}")
        if not os.access(self.path, os.W_OK):
            self._lock.release()
            raise self._unwritable("Permission denied")
        if host := self._lock.other_host:
            self.warn(
                f"A run on {host} was using {self.path}, whose file system has no locks. "
                "Make sure that it has ended."
            )
        self._written = self.recall("written") or {}
        return self

    def __exit__(self, *exception: object) -> None:
        self._lock.release()

    def _unwritable(self, reason: str | None) -> InputError:
        return InputError(f"Cannot write in {self.path}: {reason}. Choose another --out folder.")

    def recall(self, note: str) -> dict[str, Any] | None:
        """A note that an earlier run left, unless it is missing or damaged."""
        content = _read(self.private / f"{note}.json")
        with contextlib.suppress(ValueError):
            found = json.loads(content or b"")
            return found if isinstance(found, dict) else None
        return None

    def note(self, note: str, content: dict[str, Any]) -> None:
        with replacing(self.private / f"{note}.json", self.private / "scratch") as file:
            file.write(json.dumps(content).encode())

    def adopt(self, name: str) -> None:
        """Take a precious file as ours, once it has been read and found to be."""
        self._written[name] = ""

    def adopt_copies(self, files: Mapping[str, bytes]) -> None:
        """Take as ours the files that are already here with just these contents."""
        for name in self.in_the_way(files):
            if self._digest_of(name) == _digest(files[name]):
                self._written[name] = _digest(files[name])

    def in_the_way(self, names: Iterable[str]) -> list[str]:
        """Those of `names` that exist and are someone else's."""
        others = (name for name in names if name not in self._written)
        return [name for name in others if os.path.lexists(self.path / name)]

    def write(self, name: str, content: bytes | memoryview, is_precious: bool = False) -> None:
        """A precious file is flushed to the disk, and is never removed for being stale."""
        old, new = (None, "") if is_precious else (self._digest_of(name), _digest(content))
        if old and old != new and old not in self._written.get(name, "").split():
            kept = self.set_aside(name, self.path / f"{Path(name).stem}-edited{Path(name).suffix}")
            self.warn(f"{self.path / name} has changed since npg wrote it. It is kept as {kept}.")
        # Claimed first, so that a kill in between cannot leave a file that looks foreign.
        self._written[name] = f"{new} {old or ''}".strip()
        self.note("written", self._written)
        with replacing(self.path / name, self.private / "scratch", is_precious) as file:
            file.write(content)

    def set_aside(self, name: str, place: Path) -> Path:
        """Move a file to `place` or, if that is taken, to the first free of `place-2`, ..."""
        numbered = (place.with_stem(f"{place.stem}-{number}") for number in itertools.count(2))
        free = next(p for p in itertools.chain([place], numbered) if not os.path.lexists(p))
        path = self.path / name
        return attempt("move", path, lambda: path.replace(free))

    def remove_all_but(self, names: Iterable[str]) -> None:
        """Remove files that were written here, unless the user has since changed them."""
        for name in self._written.keys() - set(names):
            if self._digest_of(name) in [None, *self._written[name].split()]:
                remove(self.path / Path(name).name)
                del self._written[name]
        self.note("written", self._written)

    def _digest_of(self, name: str) -> str | None:
        content = _read(self.path / Path(name).name)
        return None if content is None else _digest(content)


def _read(path: Path) -> bytes | None:
    """The file's content, or None if there is no such file."""

    def read() -> bytes | None:
        with contextlib.suppress(FileNotFoundError):
            return path.read_bytes() if path.is_file() else None
        return None

    return attempt("read", path, read)


def _digest(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()


def write_files(path: Path, files: dict[str, bytes], warn: Callable[[str], None]) -> None:
    """Write into a folder, unless that would replace a file of someone else's."""
    with Folder(path, warn) as folder:
        folder.adopt_copies(files)
        if foreign := folder.in_the_way(files):
            mend = "Move it, or choose another folder."
            raise InputError(f"{path / foreign[0]} was not written by npg. {mend}")
        for name, content in files.items():
            folder.write(name, content)
