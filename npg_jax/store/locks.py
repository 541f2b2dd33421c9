"""File locks, on file systems that may have none."""

import contextlib
import errno
import json
import os
import platform
import sys
from pathlib import Path
from typing import IO

import psutil
from filelock import FileLock, Timeout

_UNSUPPORTED = {
    errno.ENOSYS,
    errno.ENOLCK,
    errno.EOPNOTSUPP,
    errno.ENOTSUP,  # On macOS this differs from EOPNOTSUPP, and network shares return it.
    524,  # Lustre and NFS return this.
}


def try_shared_lock(file: IO[bytes]) -> bool:
    """False where there are no locks. Raises `BlockingIOError` if a writer has the file."""
    if sys.platform == "win32":  # There a writer's lock fails the read itself.
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _UNSUPPORTED:
            return False
        raise
    return True


class FolderLock:
    """The system frees it if the process dies.

    Where there are no locks, a note names the process instead, which only its own host can check.
    """

    def __init__(self, path: Path):
        self._path, self._note = path, path.with_name("owner.json")
        self._lock = FileLock(path, timeout=0)
        self.other_host: str | None = None
        """The host of a run that left its note here, and may still be alive."""

    def acquire(self) -> bool:
        """False if another process holds it."""
        try:
            with self._path.open("a+b") as file:
                has_locks = try_shared_lock(file)
            if not has_locks:
                return self._leave_note()
            self._lock.acquire()
        except (Timeout, BlockingIOError):
            return False
        return True

    def _leave_note(self) -> bool:
        with contextlib.suppress(OSError, ValueError, TypeError, psutil.Error):
            host, process, started = json.loads(self._note.read_bytes())
            if host != platform.node():
                self.other_host = host
            elif abs(psutil.Process(process).create_time() - started) < 1:
                return False
        owner = [platform.node(), os.getpid(), psutil.Process().create_time()]
        self._note.write_text(json.dumps(owner))
        return True

    def release(self) -> None:
        self._lock.release()
        self._note.unlink(missing_ok=True)
