"""How far a sweep has come, and how long it still has."""

import statistics
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Self

from npg_jax.api import displays
from npg_jax.engine.game import Rules
from npg_jax.report.wording import short
from npg_jax.run.jobs import Job


class Meter:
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
        self._left = dict.fromkeys((job.first.rules for job in jobs), 0)
        for job in jobs:
            self._left[job.first.rules] += job.size * horizon
        self._total = sum(self._left.values())
        self._timed: dict[Rules, tuple[float, float]] = {}  # Recent seconds and trial-rounds.
        self._display = displays.choose(is_shown if jobs else False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._display.close()

    def __call__(self, job: Job, done: int) -> None:
        now, rules, is_same_job = time.monotonic(), job.first.rules, job.name in self._running
        seen, before = self._running.pop(job.name, (now, 0))
        added = done - before
        if is_same_job and rules in self._timed:
            seconds, work = self._timed[rules]
            self._timed[rules] = (0.95 * seconds + now - seen, 0.95 * work + added)
        elif is_same_job:
            self._timed[rules] = (0.0, 0.0)  # That leg included the compilation.
        elif done:
            self._note(f"Resuming {job.first.scenario}, {job.first.policy} from its checkpoint.")
        self._left[rules] -= added
        if done < job.size * self._horizon:
            self._running[job.name] = (now, done)
        self._show(job)

    def _show(self, job: Job) -> None:
        rates = {rules: seconds / work for rules, (seconds, work) in self._timed.items() if work}
        if not rates and any(self._left.values()):
            return
        usual = statistics.median(rates.values() or [0.0])
        seconds = sum(left * rates.get(rules, usual) for rules, left in self._left.items())
        seconds /= max(len(self._running), 1)
        done = self._total - sum(self._left.values())
        status = (
            f"{done / self._total:4.0%}  {timedelta(seconds=round(seconds))} remaining on "
            f"{self._device}  {short(job.first.scenario, 16)}, {short(job.first.policy, 16)}"
        )
        self._display.show(done / self._total, status)
