"""Showing how far a sweep has come, and how long it still has to go.

A `ProgressReporter` hears of each segment that this process plays, and of each checkpoint that
another sends. It estimates the time left, and shows that on a `Display`: a bar in a terminal or a
notebook, or lines in a log.
"""

import html
import math
import statistics
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from datetime import timedelta
from functools import cache

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from npg_jax.engine.rules import Rules
from npg_jax.report.wording import short
from npg_jax.run.jobs import Job
from npg_jax.run.worker import Reporter

_DECAY = 0.95  # The weight that earlier timings keep at each new one.


class ProgressReporter(Reporter):
    """Turns the workers' counts of trial-rounds into a share done and a time remaining.

    Speed is measured for each kernel apart, because policies differ severalfold in cost. The
    estimate counts only play. While a kernel compiles, the display says that instead.

    Args:
        jobs: All the jobs that are to be played.
        hardware: What the jobs are played on. Its `str` is shown, and may change during play.
        display: Where progress is shown.
        note: Tells the user that a job has resumed from its checkpoint.
    """

    def __init__(
        self, jobs: list[Job], hardware: object, display: "Display", note: Callable[[str], None]
    ):
        self._hardware, self._display, self._note_once = hardware, display, cache(note)
        self._lock = threading.Lock()
        self._left = Counter[Rules]()  # The trial-rounds still to play.
        for job in jobs:
            self._left[job.first.rules] += job.trial_rounds
        self._total = self._left.total()
        # For each running job, the time of its last report and the trial-rounds done by then.
        self._running: dict[str, tuple[float, int]] = {}
        # For each kernel, its recent seconds and the trial-rounds that it played in them.
        self._timings: dict[Rules, tuple[float, float]] = {}
        # What began before a kernel's first report may include compiling, and is not timed.
        self._first_report: dict[Rules, float] = {}
        self._guesses: dict[Rules, float] = {}  # Seconds a trial-round, before any timing.

    def compiling(self, job: Job) -> None:
        """Show that the job's kernel is being compiled."""
        status = f"{self._share:4.0%}  compiling {short(job.first.policy, 16)} for {self._hardware}"
        self._display.show(self._share, status, is_pause=True)

    def expect(self, job: Job, seconds: float) -> None:
        """Take a guess at the seconds of a trial-round, for a kernel that has not played yet."""
        self._guesses[job.first.rules] = seconds

    def __call__(self, job: Job, done: int) -> None:
        """Take note that `done` trial-rounds of the job are finished, and update the display."""
        with self._lock:
            self._count(job, done)
            self._show(job)

    def _count(self, job: Job, done: int) -> None:
        now, rules = time.monotonic(), job.first.rules
        was_running = job.name in self._running
        then, done_then = self._running.pop(job.name, (now, 0))
        added = done - done_then
        if was_running and then >= self._first_report.get(rules, math.inf):
            seconds, work = self._timings[rules]
            self._timings[rules] = (_DECAY * seconds + now - then, _DECAY * work + added)
        elif was_running:
            self._timings.setdefault(rules, (0.0, 0.0))
            self._first_report.setdefault(rules, now)
        elif done:
            cell = f"{job.first.scenario}, {job.first.policy}"
            self._note_once(f"Resuming {cell} from its checkpoint.")
        self._left[rules] -= added
        if done < job.trial_rounds:
            self._running[job.name] = (now, done)

    @property
    def _share(self) -> float:
        return (self._total - self._left.total()) / self._total

    def _show(self, job: Job) -> None:
        timed = {key: seconds / work for key, (seconds, work) in self._timings.items() if work}
        costs = self._guesses | timed
        if not costs and self._left.total():
            return
        usual = statistics.median(costs.values() or [0.0])  # For kernels that have no guess.
        seconds = sum(left * costs.get(rules, usual) for rules, left in self._left.items())
        remaining = timedelta(seconds=round(seconds / max(len(self._running), 1)))
        cell = f"{short(job.first.scenario, 16)}, {short(job.first.policy, 16)}"
        status = f"{self._share:4.0%}  {remaining} remaining on {self._hardware}  {cell}"
        self._display.show(self._share, status)


class Display:
    """A place to show progress. This base class shows nothing."""

    def show(self, share: float, status: str, is_pause: bool = False) -> None:
        """Show the share of the work that is done, from 0 to 1, with a line of text.

        A display may skip a call that comes soon after the last, unless `is_pause` says that the
        next one is seconds away.
        """

    def close(self) -> None:
        """Tidy up after the sweep has ended."""


class _TerminalBar(Display):
    """A bar that disappears when the sweep ends."""

    def __init__(self, terminal: Console):
        text = TextColumn("{task.description}", markup=False)
        self._bar = Progress(BarColumn(20), text, console=terminal, transient=True)
        self._task = self._bar.add_task("starting", total=1)
        self._bar.start()

    def show(self, share: float, status: str, is_pause: bool = False) -> None:
        self._bar.update(self._task, completed=share, description=status)

    def close(self) -> None:
        self._bar.stop()


class _NotebookBar(Display):
    """HTML's own progress bar, which needs no Jupyter widgets."""

    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        self._handle, self._due = DisplayHandle(), 0.0
        self._handle.display(self._bundle(0, "starting"), raw=True)

    @staticmethod
    def _bundle(share: float, status: str) -> dict[str, str]:
        bar = f'<progress value="{share:.3f}"></progress> {html.escape(status)}'
        return {"text/html": bar, "text/plain": status}

    def show(self, share: float, status: str, is_pause: bool = False) -> None:
        if share == 1 or is_pause or time.monotonic() > self._due:
            self._handle.update(self._bundle(share, status), raw=True)
            self._due = time.monotonic() + 0.2


class _LogLines(Display):
    """A line on standard error every 2 seconds at first, and every minute in a long run."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._due = self._started + 2
        self._was_pause = False

    def show(self, share: float, status: str, is_pause: bool = False) -> None:
        begins_pause, self._was_pause = is_pause and not self._was_pause, is_pause
        if (now := time.monotonic()) >= self._due or share == 1 or begins_pause:
            print(f"{status}\n", end="", file=sys.stderr, flush=True)  # One write, for threads.
            self._due = now + min(max((now - self._started) / 4, 2), 60)


def open_display(is_wanted: bool | None) -> Display:
    """The display that suits this process. If `is_wanted` is None, a log gets no lines."""
    terminal = Console(stderr=True)
    if is_wanted is False:
        return Display()
    if terminal.is_jupyter:
        return _NotebookBar()
    if terminal.is_terminal:
        return _TerminalBar(terminal)
    return _LogLines() if is_wanted else Display()
