"""Places to show progress: a terminal, a notebook and a log."""

import html
import sys
import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn


class Display:
    """Shows nothing."""

    def show(self, share: float, status: str) -> None:
        pass

    def close(self) -> None:
        pass


class _Bar(Display):
    def __init__(self, terminal: Console):
        text = TextColumn("{task.description}", markup=False)
        self._bar = Progress(BarColumn(20), text, console=terminal, transient=True)
        self._task = self._bar.add_task("compiling", total=1)
        self._bar.start()

    def show(self, share: float, status: str) -> None:
        self._bar.update(self._task, completed=share, description=status)

    def close(self) -> None:
        self._bar.stop()


class _Notebook(Display):
    """HTML's own bar, which needs no widgets."""

    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        self._handle, self._due = DisplayHandle(), 0.0
        self._handle.display(self._bundle(0, "compiling"), raw=True)

    @staticmethod
    def _bundle(share: float, status: str) -> dict[str, str]:
        bar = f'<progress value="{share:.3f}"></progress> {html.escape(status)}'
        return {"text/html": bar, "text/plain": status}

    def show(self, share: float, status: str) -> None:
        if share == 1 or time.monotonic() > self._due:
            self._handle.update(self._bundle(share, status), raw=True)
            self._due = time.monotonic() + 0.2


class _Log(Display):
    """A line now and then, and ever more seldom."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._due = self._started + 2

    def show(self, share: float, status: str) -> None:
        if (now := time.monotonic()) >= self._due or share == 1:
            print(status, file=sys.stderr, flush=True)
            self._due = now + min(max((now - self._started) / 4, 2), 60)


def choose(is_wanted: bool | None) -> Display:
    """None asks for a bar only where one can be drawn."""
    terminal = Console(stderr=True)
    if is_wanted is False:
        return Display()
    if terminal.is_jupyter:
        return _Notebook()
    if terminal.is_terminal:
        return _Bar(terminal)
    return _Log() if is_wanted else Display()
