"""Writes that happen whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from npg_jax.errors import RunError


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
