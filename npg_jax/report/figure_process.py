"""Drawing a sweep's figures in a second process, while the first makes the page.

This is only a shortcut through the last step of the flow (store -> figures). It is kept because it
saves just over a tenth of the time of `npg sweep paper`: in 11 interleaved runs on two cores, the
median was 9.6 s with it and 10.7 s without. If the second process fails in any way,
`publish.report_files` draws the same figures itself.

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
from collections.abc import Callable, Iterator
from typing import IO, TYPE_CHECKING, NamedTuple

from npg_jax.engine import machine
from npg_jax.report import load_matplotlib
from npg_jax.store.without_dask import import_xarray

if TYPE_CHECKING:  # The command starts the process before it imports anything heavy.
    import xarray as xr

    from npg_jax.report.filenames import Plot

_LEAST_MEMORY = 1.8e9  # Bytes. The second process takes about 210 MB, and a sweep about 500 MB.


class FigureProcess(NamedTuple):
    """The pipes to a second process, which draws the figures of one sweep and then ends."""

    stdin: IO[bytes]
    stdout: IO[bytes]
    stop: Callable[[], None]
    """Ends the process early, if it turns out not to be wanted."""

    def send_results(self, results: "xr.Dataset") -> None:
        """Give the process the results to draw, without waiting for the figures."""
        with contextlib.suppress(OSError), self.stdin:
            pickle.dump(results, self.stdin)

    def receive_figures(self) -> list[tuple["Plot", dict[str, bytes]]] | None:
        """Wait for the figures, and return what `figures.render_all` yielded in the process.

        The answer is None if the process met any error or warning. The caller then draws the
        figures itself, so that the user sees the message.
        """
        try:
            return pickle.load(self.stdout)
        except Exception:  # The type of the error depends on where the bytes stop making sense.
            return None


def start_if_useful(with_figures: bool) -> contextlib.AbstractContextManager[FigureProcess | None]:
    """Do as `start` does if there is a core and memory to spare, and otherwise yield None.

    A second process saves no time once Matplotlib is loaded in this one.
    """
    is_useful = with_figures and "matplotlib" not in sys.modules and machine.cores() > 1
    return start() if is_useful and machine.memory() > _LEAST_MEMORY else contextlib.nullcontext()


@contextlib.contextmanager
def start() -> Iterator[FigureProcess | None]:
    """Start the second process, and end it on leaving. Yields None if it cannot be started.

    Enter this as early as possible, so that both processes import their libraries together.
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
            yield FigureProcess(process.stdin, process.stdout, process.kill)
        finally:
            process.kill()


def _main() -> None:
    """Run as the second process: read results from stdin, and write their figures to stdout."""
    import_xarray()
    load_matplotlib()
    from matplotlib.figure import Figure

    from npg_jax.report import figures, style

    with style.figure_style():  # A first figure loads fonts and libraries, while the sweep starts.
        first = Figure(figsize=(1, 1))
        first.text(0, 0, "θ")
        style.render(first)
    results = pickle.load(sys.stdin.buffer)
    with warnings.catch_warnings(record=True) as raised:
        drawn = list(figures.render_all(results))
    sys.stdout.buffer.write(pickle.dumps(None if raised else drawn))
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    _main()
