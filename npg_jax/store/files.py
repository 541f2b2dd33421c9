"""Writes that happen whole or not at all, and reads that fail."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from npg_jax.errors import InputError, RunError


@contextlib.contextmanager
def replacing(path: Path, scratch: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete.

    `scratch` is on the same disk. A `durable` file survives a power cut as well as a kill.
    """
    try:
        with scratch.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise RunError(
            f"Cannot write {path}: {error.strerror}. Nothing saved so far is lost. "
            "Free some space or mend the folder, then run the same command again."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def refuse_unless_damaged(path: Path, error: BaseException) -> None:
    """Having failed to read a file, stop if the cause was the system's and not the file's."""
    cause: BaseException | None = error
    while cause:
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
