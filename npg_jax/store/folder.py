"""An output folder: one writer at a time, and only its own files ever replaced or removed."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from npg_jax.errors import InputError
from npg_jax.store.files import replacing


class FolderInUse(InputError):
    pass


class Folder:
    """Holds the folder's lock while it is open. The system frees the lock if the process dies."""

    def __init__(self, path: Path):
        self.path, self.private = path, path / ".npg"
        self._lock = FileLock(self.private / "lock", timeout=0)
        self._written: dict[str, str] = {}
        """The digest of each file that was written here."""

    def __enter__(self) -> Self:
        try:
            self.private.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            mend = "Wait for it to end, or choose another folder with --out."
            raise FolderInUse(f"Another run is using {self.path}. {mend}") from None
        except OSError as error:
            raise self._unwritable(error.strerror) from None
        if not os.access(self.path, os.W_OK):
            self._lock.release()
            raise self._unwritable("Permission denied")
        self._written = self.recall("written") or {}
        return self

    def __exit__(self, *exception: object) -> None:
        self._lock.release()

    def _unwritable(self, reason: str | None) -> InputError:
        return InputError(f"Cannot write in {self.path}: {reason}. Choose another --out folder.")

    def recall(self, note: str) -> dict[str, Any] | None:
        """A note that an earlier run left, unless it is missing or damaged."""
        with contextlib.suppress(OSError, ValueError):
            found = json.loads((self.private / f"{note}.json").read_bytes())
            return found if isinstance(found, dict) else None
        return None

    def note(self, note: str, content: dict[str, Any]) -> None:
        with replacing(self.private / f"{note}.json", self.private / "scratch") as file:
            file.write(json.dumps(content).encode())

    def adopt(self, names: Iterable[str]) -> None:
        """Take these files as ours, if results were copied here without the record of them."""
        if not self._written:
            self._written = dict.fromkeys(names, "")

    def in_the_way(self, names: Iterable[str]) -> list[str]:
        """Those of `names` that exist and are someone else's."""
        others = (name for name in names if name not in self._written)
        return [name for name in others if os.path.lexists(self.path / name)]

    def write(self, name: str, content: bytes | memoryview, is_precious: bool = False) -> None:
        """A precious file is flushed to the disk, and is never removed for being stale."""
        # Claimed first, so that a kill in between cannot leave a file that looks foreign.
        self._written[name] = "" if is_precious else hashlib.sha256(content).hexdigest()
        self.note("written", self._written)
        with replacing(self.path / name, self.private / "scratch", is_precious) as file:
            file.write(content)

    def remove_all_but(self, names: Iterable[str]) -> None:
        """Remove files that were written here, unless the user has since changed them."""
        for name in self._written.keys() - set(names):
            path, digest = self.path / Path(name).name, self._written.pop(name)
            if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == digest:
                path.unlink()
        self.note("written", self._written)


def write_files(path: Path, files: dict[str, bytes]) -> None:
    """Write into a folder, unless that would replace a file of someone else's."""
    with Folder(path) as folder:
        if foreign := folder.in_the_way(files):
            raise InputError(f"{path / foreign[0]} was not written by npg. Choose another --out.")
        for name, content in files.items():
            folder.write(name, content)
