"""Drawing a sweep's figures in a second process, while this one makes the page.

Matplotlib holds the GIL, and a process that runs JAX must not fork. `multiprocessing` would run the
user's script again, and leave its worker behind when the sweep is killed.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Iterator
from typing import IO, NamedTuple, TypeAlias

import xarray as xr

from npg_jax.report.filenames import Plot

Drawn: TypeAlias = list[tuple[Plot, dict[str, bytes]]]


class FigureProcess(NamedTuple):
    """The pipes to the second process, which takes one order."""

    orders: IO[bytes]
    deliveries: IO[bytes]

    def order(self, results: xr.Dataset) -> None:
        with contextlib.suppress(OSError), self.orders:
            pickle.dump(results, self.orders)

    def collect(self) -> Drawn | None:
        """None after any error or warning there, which drawing here will then show to the user."""
        try:
            return pickle.load(self.deliveries)
        except Exception:  # Which one depends on where the bytes stop making sense.
            return None


@contextlib.contextmanager
def opened() -> Iterator[FigureProcess | None]:
    """Start the process, which imports its libraries while the sweep is traced."""
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
    except OSError:
        yield None
        return
    with process:
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            yield FigureProcess(process.stdin, process.stdout)
        finally:
            process.kill()


def _serve() -> None:
    from npg_jax.report.publish import load_matplotlib

    load_matplotlib()
    import matplotlib.backends.backend_pdf  # noqa: F401  (Now, while there is time.)

    from npg_jax.report import figures

    results = pickle.load(sys.stdin.buffer)
    with warnings.catch_warnings(record=True) as raised:
        drawn = list(figures.render_all(results))
    sys.stdout.buffer.write(pickle.dumps(None if raised else drawn))
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
