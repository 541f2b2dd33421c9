"""Drawing a sweep's figures in a second process, while the first makes the page.

This is only a shortcut through the last step of the flow (store -> figures). It saves about one
second of the twelve that `npg sweep paper` takes on two cores. If the second process fails in any
way, `publish.report_files` draws the same figures itself.

A thread would not help, because Matplotlib holds the GIL, and a process that runs JAX must not
fork. `multiprocessing` would run the user's script again, and leave its worker behind when the
sweep is killed.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Iterator
from typing import IO, NamedTuple

import xarray as xr

from npg_jax.report.filenames import Plot


class FigureProcess(NamedTuple):
    """The pipes to a second process, which draws the figures of one sweep and then ends."""

    stdin: IO[bytes]
    stdout: IO[bytes]

    def send_results(self, results: xr.Dataset) -> None:
        """Give the process the results to draw, without waiting for the figures."""
        with contextlib.suppress(OSError), self.stdin:
            pickle.dump(results, self.stdin)

    def receive_figures(self) -> list[tuple[Plot, dict[str, bytes]]] | None:
        """Wait for the figures, and return what `figures.render_all` yielded in the process.

        The answer is None if the process met any error or warning. The caller then draws the
        figures itself, so that the user sees the message.
        """
        try:
            return pickle.load(self.stdout)
        except Exception:  # The type of the error depends on where the bytes stop making sense.
            return None


@contextlib.contextmanager
def start() -> Iterator[FigureProcess | None]:
    """Start the second process, and end it on leaving. Yields None if it cannot be started.

    Enter this before the sweep is played, so that the process imports its libraries meanwhile.
    """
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


def _main() -> None:
    """Run as the second process: read results from stdin, and write their figures to stdout."""
    from npg_jax.report.publish import load_matplotlib

    load_matplotlib()
    import matplotlib.backends.backend_pdf  # noqa: F401  (Loaded while the sweep still plays.)

    from npg_jax.report import figures

    results = pickle.load(sys.stdin.buffer)
    with warnings.catch_warnings(record=True) as raised:
        drawn = list(figures.render_all(results))
    sys.stdout.buffer.write(pickle.dumps(None if raised else drawn))
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    _main()
