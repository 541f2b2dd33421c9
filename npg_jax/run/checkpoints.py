"""What lets a run resume: its finished jobs, and its position within the current one."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from npg_jax.run.tally import Tally
from npg_jax.store.contents import Contents
from npg_jax.store.files import replacing
from npg_jax.store.results import Chunk

_SHORTEST_INTERVAL = 2.0  # Seconds.
_PLAY_PER_SAVE = 50  # So that saving takes about 2% of a run, however slow the disk.


class Position(NamedTuple):
    batch: int
    played: int
    tally: Tally
    states: list[np.ndarray]


class Checkpoints:
    """Keeps nothing: for runs with no folder, and for every host but the first."""

    def is_due(self) -> bool:
        return False

    def load_position(self, job: str) -> Position | None:
        return None

    def save_position(self, job: str, keys: list[str], position: Position) -> None:
        pass

    def save_chunk(self, job: str, chunk: Chunk) -> None:
        pass


class SavedCheckpoints(Checkpoints):
    """One zip of arrays per job. Zip's checksums show damage."""

    def __init__(self, folder: Path, warn: Callable[[str], None]):
        self._folder, self._warn = folder, warn
        self._due = time.monotonic() + _SHORTEST_INTERVAL

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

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

    def save_chunk(self, job: str, chunk: Chunk) -> None:
        labels = {"keys": np.array(chunk.keys), "contents": np.array(chunk.contents.to_text())}
        self._write(f"done-{job}.npz", labels | chunk.variables)
        (self._folder / f"progress-{job}.npz").unlink(missing_ok=True)

    def load_position(self, job: str) -> Position | None:
        path = self._folder / f"progress-{job}.npz"
        if not path.exists() or not (arrays := self._read(path)):
            return None
        batch, played = arrays["at"].tolist()
        states = [array for name, array in arrays.items() if name.startswith("state")]
        return Position(batch, played, Tally(*(arrays[name] for name in Tally._fields)), states)

    def save_position(self, job: str, keys: list[str], position: Position) -> None:
        arrays = {
            "keys": np.array(keys),
            "at": np.array([position.batch, position.played]),
            **position.tally._asdict(),
            **{f"state{index}": state for index, state in enumerate(position.states)},
        }
        self._write(f"progress-{job}.npz", arrays)

    def clear(self) -> None:
        for path in self._paths("done", "progress", "position"):  # The last is release 0.1.0's.
            path.unlink()

    def _paths(self, *kinds: str) -> list[Path]:
        return sorted(path for kind in kinds for path in self._folder.glob(f"{kind}-*.npz"))

    def _write(self, name: str, arrays: dict[str, np.ndarray]) -> None:
        started = time.monotonic()
        with replacing(self._folder / name, self._folder / "scratch") as file:
            np.savez(file, allow_pickle=False, names=np.array(list(arrays)), **arrays)
        now = time.monotonic()
        self._due = now + max(_SHORTEST_INTERVAL, _PLAY_PER_SAVE * (now - started))

    def _read(self, path: Path, only: str | None = None) -> dict[str, np.ndarray]:
        try:
            with path.open("rb") as file, np.load(file) as saved:
                if not only and saved.zip.testzip():
                    raise ValueError("wrong checksum")
                return {name: saved[name] for name in ([only] if only else saved["names"].tolist())}
        except Exception:  # A damaged zip raises nearly anything.
            self._warn(f"The checkpoint {path} is damaged. Its part of the run is computed again.")
            path.unlink(missing_ok=True)
            return {}
