"""What lets a run resume: its finished jobs, and its position within the current one."""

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
from npg_jax.store.results import Chunk, Contents

_SHORTEST_INTERVAL = 2.0  # Seconds.
_PLAY_PER_SAVE = 50  # So that saving takes about 2% of a run, however slow the disk.


class Position(NamedTuple):
    batch: int
    played: int
    tally: RunningStatistics
    states: list[np.ndarray]

    def to_arrays(self) -> dict[str, np.ndarray]:
        states = {f"state{index}": state for index, state in enumerate(self.states)}
        return {"at": np.array([self.batch, self.played]), **self.tally._asdict(), **states}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Position":
        batch, played = arrays["at"].tolist()
        states = [array for name, array in arrays.items() if name.startswith("state")]
        return cls(
            batch,
            played,
            RunningStatistics(*(arrays[name] for name in RunningStatistics._fields)),
            states,
        )


class Checkpoints:
    """Keeps nothing: for runs with no folder."""

    def is_due(self) -> bool:
        return False

    def load_position(self, job: Job) -> Position | None:
        return None

    def save_position(self, job: Job, position: Position) -> None:
        pass

    def save_chunk(self, jobs: Sequence[Job], chunk: Chunk) -> None:
        pass


class TimedCheckpoints(Checkpoints):
    """Each thread has its own clock, so that one host's saves do not put off another's."""

    def __init__(self) -> None:
        self._first_due, self._clock = time.monotonic() + _SHORTEST_INTERVAL, threading.local()

    def is_due(self) -> bool:
        return time.monotonic() >= getattr(self._clock, "due", self._first_due)

    @contextlib.contextmanager
    def _saving(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        now = time.monotonic()
        self._clock.due = now + max(_SHORTEST_INTERVAL, _PLAY_PER_SAVE * (now - started))


class SavedCheckpoints(TimedCheckpoints):
    """One zip of arrays per job. Zip's checksums show damage."""

    def __init__(self, folder: Path, warn: Callable[[str], None]):
        super().__init__()
        self._folder, self._warn, self._writing = folder, warn, threading.Lock()

    def keys(self) -> set[str]:
        """The cells that have some work saved."""
        saved = (self._read(path, only="keys") for path in self._paths("done", "progress"))
        return {key for arrays in saved if arrays for key in arrays["keys"].tolist()}

    def chunks(self) -> Iterator[Chunk]:
        for path in self._paths("done"):
            if arrays := self._read(path):
                text = str(arrays.pop("contents", ""))
                contents = Contents.from_text(text, has_trials="final_leader_regret" in arrays)
                yield Chunk(arrays.pop("keys").tolist(), arrays, contents)

    def save_chunk(self, jobs: Sequence[Job], chunk: Chunk) -> None:
        labels = {"keys": np.array(chunk.keys), "contents": np.array(chunk.contents.to_text())}
        self._write(f"done-{jobs[0].name}.npz", labels | chunk.variables)
        for job in jobs:
            remove(self._folder / f"progress-{job.name}.npz")

    def load_position(self, job: Job) -> Position | None:
        path = self._folder / f"progress-{job.name}.npz"
        arrays = self._read(path) if path.exists() else None
        return Position.from_arrays(arrays) if arrays else None

    def save_position(self, job: Job, position: Position) -> None:
        arrays = {"keys": np.array(list(job.cells)), **position.to_arrays()}
        self._write(f"progress-{job.name}.npz", arrays)

    def discard(self, unfinished: set[str], finished: set[str]) -> None:
        """Remove the positions and the finished jobs that hold any of these cells."""
        for kind, keys in (("progress", unfinished), ("done", finished)):
            for path in self._paths(kind) if keys else ():
                if keys.intersection(self._read(path, only="keys").get("keys", ())):
                    remove(path)

    def clear(self) -> None:
        for path in self._paths("done", "progress", "position"):  # The last is release 0.1.0's.
            remove(path)

    def _paths(self, *kinds: str) -> list[Path]:
        return sorted(path for kind in kinds for path in self._folder.glob(f"{kind}-*.npz"))

    def _write(self, name: str, arrays: dict[str, np.ndarray]) -> None:
        scratch = self._folder / "scratch"
        with self._saving(), self._writing, replacing(self._folder / name, scratch) as file:
            np.savez(file, allow_pickle=False, names=np.array(list(arrays)), **arrays)

    def _read(self, path: Path, only: str | None = None) -> dict[str, np.ndarray]:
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
