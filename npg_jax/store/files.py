"""Writes that happen whole or not at all, and reads that fail.

File locks, on file systems that may have none.
"""

import contextlib
import errno
import json
import os
import platform
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, BinaryIO, TypeVar

import psutil
from filelock import FileLock, Timeout

from npg_jax.errors import InputError, RunError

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


T = TypeVar("T")

_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8)
"""Seconds between attempts. A virus scanner usually closes a file within their sum."""
_IN_USE = (5, 32, 33)
"""Windows' codes for denied access, a sharing violation and a lock violation."""


class FileInUse(InputError, RunError):
    """Another program has the file open, so Windows will not let this one use it."""


def _is_in_use(error: BaseException) -> bool:
    # On Windows, `open` raises a `PermissionError` that has no code of Windows' own.
    is_denied = sys.platform == "win32" and isinstance(error, PermissionError)
    return is_denied or getattr(error, "winerror", None) in _IN_USE


def retried(action: Callable[[], T]) -> T:
    """Do something to a file, and try again briefly while access to it is denied."""
    for pause in _PAUSES:
        try:
            return action()
        except OSError as error:
            if not (isinstance(error, PermissionError) or _is_in_use(error)):
                raise
        time.sleep(pause)
    return action()


def _failure(verb: str, path: Path, error: BaseException) -> RunError:
    """The error to show when the system refuses to do something to a file."""
    cause, kind = str(getattr(error, "strerror", None) or error).rstrip("."), RunError
    if _is_in_use(error):
        cause, kind = "another program has it open, or it is protected", FileInUse
        mend = f"Close {path.name} in that program or check its permissions"
    elif isinstance(error, PermissionError):
        mend = "Check its permissions and its folder's, and close it in any other program"
    elif getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        mend = "Free some space"
    else:
        mend = "Mend that"
    return kind(
        f"Cannot {verb} {path}: {cause}. Nothing saved so far is lost. "
        f"{mend}, then run the same command again."
    )


def attempt(verb: str, path: Path, action: Callable[[], T]) -> T:
    """Like `retried`, but a failure becomes an error that names the file and the mend."""
    try:
        return retried(action)
    except OSError as error:
        raise _failure(verb, path, error) from None


def remove(path: Path) -> None:
    """Delete a file, if it exists."""
    attempt("remove", path, lambda: path.unlink(missing_ok=True))


def _sync_folder(folder: Path) -> None:
    """Flush a rename to the disk. Windows and some network file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path, scratch: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete.

    `scratch` is on the same disk. A `durable` file survives a power cut as well as a kill.
    """
    try:
        with retried(lambda: scratch.open("wb")) as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        retried(lambda: scratch.replace(path))
        if durable:
            _sync_folder(path.parent)
    except OSError as error:
        raise _failure("write", path, error) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def refuse_unless_damaged(path: Path, error: BaseException) -> None:
    """Having failed to read a file, stop if the cause was the system's and not the file's."""
    cause: BaseException | None = error
    while cause:
        if _is_in_use(cause):
            raise _failure("read", path, cause) from None
        if isinstance(cause, ImportError):
            mend = "The file is left as it is. Reinstall that library."
            raise InputError(f"Cannot read {path}: a library failed ({cause}). {mend}") from None
        if isinstance(cause, BlockingIOError) or "already open for write" in str(cause):
            mend = "Close it there, then run the same command again."
            raise InputError(f"Cannot read {path}: another program has locked it. {mend}") from None
        # A damaged file can send a reader to a place that is not there.
        if isinstance(cause, OSError) and cause.errno not in (None, errno.EINVAL, errno.EOVERFLOW):
            mend = "It is left as it is. Mend that, then run the same command again."
            raise InputError(
                f"Cannot read {path}: {os.strerror(cause.errno or 0)}. {mend}"
            ) from None
        if isinstance(cause, MemoryError):
            raise InputError(f"Cannot read {path}: it does not fit in memory.") from None
        cause = cause.__cause__ or cause.__context__
