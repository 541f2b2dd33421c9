"""Safe access to single files, for everything that a sweep stores.

A write happens whole or not at all. A failure of the system becomes an error that names the file
and the remedy, and is never mistaken for a damaged file. The locks at the end of this module also
work on file systems that have none.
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

T = TypeVar("T")

_NO_LOCKS = {
    errno.ENOSYS,
    errno.ENOLCK,
    errno.EOPNOTSUPP,
    errno.ENOTSUP,  # On macOS this differs from EOPNOTSUPP, and network shares return it.
    524,  # Lustre and NFS return this.
}
"""The error numbers by which a file system says that it has no locks."""


_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8)
"""The seconds between attempts. A virus scanner usually closes a file within their sum."""
_IN_USE = (5, 32, 33)
"""Windows' codes for denied access, a sharing violation and a lock violation."""


class FileInUse(InputError, RunError):
    """Another program has the file open, so Windows will not let this one use it."""


@contextlib.contextmanager
def replacing(path: Path, scratch: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """Yield an open file that replaces `path` only once it has been written completely.

    Args:
        path: The file to create or replace.
        scratch: Where the content is written meanwhile. It must be on the same disk as `path`.
        durable: Whether to flush the file to the disk, so that it survives a power cut as well as
            a killed process.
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


def _sync_folder(folder: Path) -> None:
    """Flush a rename to the disk. Windows and some network file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove(path: Path) -> None:
    """Delete a file, if it exists."""
    attempt("remove", path, lambda: path.unlink(missing_ok=True))


def attempt(verb: str, path: Path, action: Callable[[], T]) -> T:
    """Call `action` with retries, and turn its failure into an error written for the user.

    Args:
        verb: What the action does, for the message "Cannot <verb> <path>".
        path: The file that the action works on.
        action: The function to call. Its result is returned.
    """
    try:
        return retried(action)
    except OSError as error:
        raise _failure(verb, path, error) from None


def retried(action: Callable[[], T]) -> T:
    """Call `action` and return its result, trying again briefly while a file's access is denied."""
    for pause in _PAUSES:
        try:
            return action()
        except OSError as error:
            if not (isinstance(error, PermissionError) or _is_in_use(error)):
                raise
        time.sleep(pause)
    return action()


def _is_in_use(error: BaseException) -> bool:
    # On Windows, `open` raises a `PermissionError` that has no code of Windows' own.
    is_denied = sys.platform == "win32" and isinstance(error, PermissionError)
    return is_denied or getattr(error, "winerror", None) in _IN_USE


def _failure(verb: str, path: Path, error: BaseException) -> RunError:
    """Make the error to show when the system refuses to do something to a file."""
    cause = str(getattr(error, "strerror", None) or error).rstrip(".")
    if _is_in_use(error):
        cause = "another program has it open, or it is protected"
        remedy = f"Close {path.name} in that program or check its permissions"
    elif isinstance(error, PermissionError):
        remedy = "Check its permissions and its folder's, and close it in any other program"
    elif getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        remedy = "Free some space"
    else:
        remedy = "Mend that"
    error_type = FileInUse if _is_in_use(error) else RunError
    return error_type(
        f"Cannot {verb} {path}: {cause}. Nothing saved so far is lost. "
        f"{remedy}, then run the same command again."
    )


def refuse_unless_damaged(path: Path, error: BaseException) -> None:
    """Raise an error for the user if a failed read was the system's fault and not the file's.

    If this function returns, the caller may treat the file as damaged.
    """
    cause: BaseException | None = error
    while cause:
        if _is_in_use(cause):
            raise _failure("read", path, cause) from None
        if reason := _outside_cause(cause):
            raise InputError(f"Cannot read {path}: {reason}") from None
        cause = cause.__cause__ or cause.__context__


def _outside_cause(error: BaseException) -> str | None:
    """Describe an error of reading and its remedy, unless the file's content may be to blame."""
    again = "then run the same command again."
    if isinstance(error, ImportError):
        return f"a library failed ({error}). The file is left as it is. Reinstall that library."
    if isinstance(error, BlockingIOError) or "already open for write" in str(error):
        return f"another program has locked it. Close it there, {again}"
    # A damaged file can send a reader to a place that is not there.
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL, errno.EOVERFLOW):
        return f"{os.strerror(error.errno or 0)}. It is left as it is. Mend that, {again}"
    return "it does not fit in memory." if isinstance(error, MemoryError) else None


def try_shared_lock(file: IO[bytes]) -> bool:
    """Lock an open file for reading, and return False if its file system has no locks.

    Raises:
        BlockingIOError: A writer has locked the file.
    """
    if sys.platform == "win32":  # There a writer's lock fails the read itself.
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _NO_LOCKS:
            return False
        raise
    return True


class FolderLock:
    """A lock that lets one process at a time write in a folder.

    The system frees the lock if the process dies. Where the file system has no locks, the process
    records itself in `owner.json` instead. Only its own host can check whether it is still alive.
    """

    def __init__(self, path: Path):
        self._path = path
        self._owner_file = path.with_name("owner.json")
        self._lock = FileLock(path, timeout=0)
        self.other_host: str | None = None
        """The host of a run that recorded itself as the owner, and may still be alive."""

    def acquire(self) -> bool:
        """Take the lock without waiting, and return False if another process holds it."""
        try:
            with self._path.open("a+b") as file:
                has_locks = try_shared_lock(file)
            if not has_locks:
                return self._record_owner()
            self._lock.acquire()
        except (Timeout, BlockingIOError):
            return False
        return True

    def _record_owner(self) -> bool:
        """Record this process as the owner, unless a live process on this host already is."""
        with contextlib.suppress(OSError, ValueError, TypeError, psutil.Error):
            host, process, started = json.loads(self._owner_file.read_bytes())
            if host != platform.node():
                self.other_host = host
            elif abs(psutil.Process(process).create_time() - started) < 1:
                return False
        owner = [platform.node(), os.getpid(), psutil.Process().create_time()]
        self._owner_file.write_text(json.dumps(owner))
        return True

    def release(self) -> None:
        """Free the lock for other processes."""
        self._lock.release()
        self._owner_file.unlink(missing_ok=True)
