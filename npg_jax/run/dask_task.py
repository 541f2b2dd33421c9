"""The function that every task of a sweep on Dask runs.

This file is sent to the worker as text, because a pickled function can crash another version of
Python. So the scheduler needs no copy of this package, and a worker can say that its Python or its
copy differs before it runs any of the package. Import only the standard library at the top.
"""

import logging
from typing import Any


def run_task(
    expected: list[str], function: str, study: bytes, request: list[Any], *arguments: object
) -> tuple[str, str, str, object]:
    """Call a function of `dask_worker`, and return the fields of a `dask_runner.Reply`.

    Args:
        expected: The caller's minor version of Python, its version of this package, and the digest
            of its copy.
        function: The name of the function.
        study: The function's first argument.
        request: The fields of its second argument.
        *arguments: Its further arguments.
    """
    from distributed import get_worker

    worker = get_worker()
    try:
        if difference := _difference(minor_python(worker.versions()), *expected):
            return worker.address, f"{difference} Install the same there, and restart it.", "", None

        from npg_jax.run import dask_worker

        try:
            value = getattr(dask_worker, function)(study, dask_worker.Request(*request), *arguments)
        except dask_worker.UnfitWorkerError as error:
            return worker.address, str(error), "", None
    except Exception as error:  # Dask would not tell the caller which worker had raised it.
        logging.getLogger("distributed.worker").exception("A task of npg-jax failed.")
        return worker.address, "", summary(error), None
    return worker.address, "", "", value


def minor_python(versions: dict[str, Any]) -> str:
    """Return a version such as "3.12", from what Dask reports of one process's versions."""
    return ".".join(versions["packages"]["python"].split(".")[:2])


def summary(error: BaseException) -> str:
    """Return an error's type and the first line of its message."""
    line = str(error).strip().partition("\n")[0].rstrip(".")
    return f"{type(error).__name__}: {line}" if line else type(error).__name__


def _difference(own_python: str, python: str, version: str, digest: str) -> str:
    """Say how this worker differs from the caller, or return an empty string if it does not."""
    if own_python != python:
        return f"has Python {own_python}, and this process has Python {python}."
    found = "no npg-jax"
    try:
        import npg_jax

        found = f"npg-jax {npg_jax.__version__}"
        if npg_jax.__version__ == version:
            found = f"another build of {found}"
            from npg_jax.plugins.fingerprints import package_digest

            if package_digest() == digest:
                return ""
    except ImportError:
        pass
    return f"has {found}, and this process has npg-jax {version}."
