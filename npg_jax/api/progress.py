"""How far a sweep has come, and how long it still has.

Places to show progress: a terminal, a notebook and a log.
"""

import html
import statistics
import sys
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from npg_jax.engine.game import GameStructure
from npg_jax.report.wording import short
from npg_jax.run.jobs import Job


class ProgressMeter:
    """Time remaining is estimated per kernel, because policies differ severalfold in cost."""

    def __init__(
        self,
        jobs: list[Job],
        horizon: int,
        device: str,
        is_shown: bool | None,
        note: Callable[[str], None],
    ):
        self._device, self._horizon, self._note = device, horizon, note
        self._running: dict[str, tuple[float, int]] = {}  # When last heard of, and how far on.
        self._left = dict.fromkeys((job.first.structure for job in jobs), 0)
        for job in jobs:
            self._left[job.first.structure] += job.size * horizon
        self._total = sum(self._left.values())
        self._timed: dict[
            GameStructure, tuple[float, float]
        ] = {}  # Recent seconds and trial-rounds.
        self._display = choose(is_shown if jobs else False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._display.close()

    def __call__(self, job: Job, done: int) -> None:
        now, structure, is_same_job = (
            time.monotonic(),
            job.first.structure,
            job.name in self._running,
        )
        seen, before = self._running.pop(job.name, (now, 0))
        added = done - before
        if is_same_job and structure in self._timed:
            seconds, work = self._timed[structure]
            self._timed[structure] = (0.95 * seconds + now - seen, 0.95 * work + added)
        elif is_same_job:
            self._timed[structure] = (0.0, 0.0)  # That segment included the compilation.
        elif done:
            self._note(f"Resuming {job.first.scenario}, {job.first.policy} from its checkpoint.")
        self._left[structure] -= added
        if done < job.size * self._horizon:
            self._running[job.name] = (now, done)
        self._show(job)

    def _show(self, job: Job) -> None:
        rates = {
            structure: seconds / work for structure, (seconds, work) in self._timed.items() if work
        }
        if not rates and any(self._left.values()):
            return
        usual = statistics.median(rates.values() or [0.0])
        seconds = sum(left * rates.get(structure, usual) for structure, left in self._left.items())
        seconds /= max(len(self._running), 1)
        done = self._total - sum(self._left.values())
        status = (
            f"{done / self._total:4.0%}  {timedelta(seconds=round(seconds))} remaining on "
            f"{self._device}  {short(job.first.scenario, 16)}, {short(job.first.policy, 16)}"
        )
        self._display.show(done / self._total, status)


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
