"""Checkpoints, which let a stopped run resume.

They lie between the statistics and the stored results, and are removed once those are written.
`done-JOB.npz` holds cells that have finished a stage, and `progress-JOB.npz` holds how far an
unfinished job has got.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from npg_jax.run.jobs import Job
from npg_jax.run.statistics import RunningStatistics
from npg_jax.store.files import refuse_unless_damaged, remove, replacing
from npg_jax.store.results import CHUNK_TRIALS, Chunk, Contents

_SHORTEST_INTERVAL = 2.0  # Seconds between saves.
_PLAY_PER_SAVE = 50  # So that saving takes about 2% of a run, however slow the disk.


class JobProgress(NamedTuple):
    """How far a job has got, with all that is needed to go on from there."""

    batch: int
    """The index of the batch that is being played."""
    played: int
    """The number of rounds that this batch has played."""
    statistics: RunningStatistics
    states: list[np.ndarray]
    """The batch's `snapshot`, or an empty list if the batch has not begun."""

    def is_finished(self, job: Job) -> bool:
        """Whether the job has played its last batch."""
        return self.batch == job.batches.stop

    def trial_rounds(self, job: Job) -> int:
        """The trial-rounds that the job has played, in all of its cells together."""
        size = job.layout.batch_trials
        earlier = job.trials[: (self.batch - job.batches.start) * size]
        current = job.trials[len(earlier) :][:size]
        return len(job.cells) * (len(earlier) * job.horizon + len(current) * self.played)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The progress as named arrays, for a file or for another host."""
        states = {f"state{index}": state for index, state in enumerate(self.states)}
        return {"at": np.array([self.batch, self.played]), **self.statistics._asdict(), **states}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "JobProgress":
        """Read back what `to_arrays` gave. The arrays are copied, as play changes them in place."""
        arrays = {name: np.array(array) for name, array in arrays.items()}
        batch, played = arrays["at"].tolist()
        states = [array for name, array in arrays.items() if name.startswith("state")]
        statistics = RunningStatistics(*(arrays[name] for name in RunningStatistics._fields))
        return cls(batch, played, statistics, states)


class CheckpointTimer:
    """Tells a worker when to hand over a checkpoint: regularly, and less often if saving is slow.

    Args:
        seconds: The shortest time between checkpoints, if it is not the usual two seconds.
    """

    def __init__(self, seconds: float | None = None):
        self._shortest = self._interval = _SHORTEST_INTERVAL if seconds is None else seconds
        self.restart()

    def restart(self) -> None:
        """Begin a new interval now."""
        self._due = time.monotonic() + self._interval

    def is_due(self) -> bool:
        """Whether the interval has passed."""
        return time.monotonic() >= self._due

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        """Time a save, and set the next interval from that."""
        started = time.monotonic()
        yield
        self._interval = max(self._shortest, _PLAY_PER_SAVE * (time.monotonic() - started))
        self.restart()


class Checkpoints:
    """Where a sweep keeps its progress. This base class keeps nothing, for runs with no folder."""

    are_kept = False

    def load_progress(self, job: Job) -> JobProgress | None:
        """How far an earlier run got with the job, or None if the job must start afresh."""
        return None

    def save_progress(self, job: Job, progress: JobProgress) -> None:
        """Keep the progress of an unfinished job."""

    def save_chunk(self, jobs: Sequence[Job], chunk: Chunk) -> None:
        """Keep finished cells, in place of the progress of the jobs that played them."""

    def clear(self) -> None:
        """Remove every checkpoint, because the results have been stored."""


class SavedCheckpoints(Checkpoints):
    """Checkpoints in a folder, as one zip of arrays for each job. Zip's checksums show damage."""

    are_kept = True

    def __init__(self, folder: Path, warn: Callable[[str], None]):
        self._folder, self._warn = folder, warn
        self._writing = threading.Lock()

    def load_progress(self, job: Job) -> JobProgress | None:
        """Read the job's progress, unless its file is missing or damaged."""
        path = self._progress_path(job)
        arrays = self._read(path) if path.exists() else None
        return JobProgress.from_arrays(arrays) if arrays else None

    def save_progress(self, job: Job, progress: JobProgress) -> None:
        """Write the progress of an unfinished job."""
        arrays = {"keys": np.array(list(job.cells)), **progress.to_arrays()}
        self._write(self._progress_path(job), arrays)

    def save_chunk(self, jobs: Sequence[Job], chunk: Chunk) -> None:
        """Write finished cells, and remove the progress of the jobs that played them."""
        labels = {"keys": np.array(chunk.keys), "contents": np.array(chunk.contents.to_text())}
        self._write(self._folder / f"done-{jobs[0].name}.npz", labels | chunk.variables)
        for job in jobs:
            remove(self._progress_path(job))

    def chunks(self, trials: int) -> Iterator[Chunk]:
        """Read the finished cells, one file at a time.

        Earlier releases did not save the number of trials, so their cells are taken to have
        `trials`. If that is wrong then their keys match no cell's.
        """
        for path in self._paths("done"):
            if arrays := self._read(path):
                text = str(arrays.pop("contents", ""))
                contents = Contents.from_text(text, has_trials="final_leader_regret" in arrays)
                arrays.setdefault(CHUNK_TRIALS, np.full(len(arrays["keys"]), trials))
                yield Chunk(arrays.pop("keys").tolist(), arrays, contents)

    def keys(self) -> set[str]:
        """The keys of the cells that have any work saved, finished or not."""
        return {key for path in self._paths("done", "progress") for key in self._keys_in(path)}

    def discard(self, kind: str, keys: set[str]) -> None:
        """Remove the files of one kind, `done` or `progress`, that hold any of these cells."""
        for path in self._paths(kind):
            if keys and keys.intersection(self._keys_in(path)):
                remove(path)

    def clear(self) -> None:
        """Remove every checkpoint, including the `position` files of release 0.1.0."""
        for path in self._paths("done", "progress", "position"):
            remove(path)

    def _progress_path(self, job: Job) -> Path:
        return self._folder / f"progress-{job.name}.npz"

    def _paths(self, *kinds: str) -> list[Path]:
        return sorted(path for kind in kinds for path in self._folder.glob(f"{kind}-*.npz"))

    def _keys_in(self, path: Path) -> list[str]:
        arrays = self._read(path, only="keys")
        return arrays["keys"].tolist() if arrays else []

    def _write(self, path: Path, arrays: dict[str, np.ndarray]) -> None:
        with self._writing, replacing(path, self._folder / "scratch") as file:
            np.savez(file, allow_pickle=False, names=np.array(list(arrays)), **arrays)

    def _read(self, path: Path, only: str | None = None) -> dict[str, np.ndarray]:
        """A file's arrays, or `only` one of them. A damaged file is removed, and gives none."""
        try:
            with path.open("rb") as file, np.load(file) as saved:
                if not only and saved.zip.testzip():
                    raise ValueError("wrong checksum")
                return {name: saved[name] for name in ([only] if only else saved["names"].tolist())}
        except Exception as error:  # A damaged zip raises nearly anything.
            refuse_unless_damaged(path, error)
            self._warn(f"The checkpoint {path} is damaged. Its part of the run is computed again.")
            remove(path)
            return {}
