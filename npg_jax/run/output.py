"""A study's place on disk: what it can reuse there, and what it must not replace."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr

from npg_jax.config.study import Study
from npg_jax.errors import InputError
from npg_jax.run import recognition
from npg_jax.run.assembly import Assembly
from npg_jax.run.checkpoints import SavedCheckpoints
from npg_jax.store.contents import Contents
from npg_jax.store.differences import losses
from npg_jax.store.folder import Folder, FolderInUse
from npg_jax.store.results import (
    RESULTS,
    DamagedResults,
    as_chunk,
    config_of,
    contents_of,
    load_results,
    to_bytes,
)

Publisher: TypeAlias = Callable[[xr.Dataset], dict[str, bytes]]


class Conflict(InputError):
    """The folder holds something that the study would replace."""

    def __init__(self, finding: str, mend: str):
        super().__init__(f"{finding} {mend}")
        self.finding = finding


class Store:
    def __init__(self, folder: Folder, study: Study):
        self.folder, self._study = folder, study
        self.checkpoints = SavedCheckpoints(folder.private, folder.warn)
        self._cells = [
            (c.scenario, c.policy, k) for c, k in zip(study.cells, study.keys, strict=True)
        ]
        self._stored: xr.Dataset | None = None
        with contextlib.suppress(DamagedResults):
            if (folder.path / RESULTS).is_file():
                self._stored = load_results(folder.path)
        self._unfinished = folder.recall("run")
        self._new_keys = self._recognise()

    def _recognise(self) -> dict[str, str]:
        stored, run = self._stored, self._unfinished
        found: dict[str, str] = {}
        if stored is not None and "contents" not in stored.attrs:
            chunk = as_chunk(stored)
            found |= recognition.new_keys(self._study, config_of(stored), chunk.keys, [chunk])
        if run and "contents" not in run:
            keys, chunks = [key for *_, key in run["cells"]], self.checkpoints.chunks()
            found |= recognition.new_keys(self._study, run["config"], keys, chunks)
        return found

    def _current(self, keys: Iterable[str]) -> list[str]:
        return [self._new_keys.get(key, key) for key in keys]

    def claim(self, files: Sequence[str], publish: Publisher, overwrite: bool) -> None:
        """Take the folder for this study, which will write `files` there."""
        folder = self.folder
        if self._stored is not None:
            folder.adopt(RESULTS)
            if folder.in_the_way(files):  # They may have been copied here with the results.
                folder.adopt_copies(publish(self._stored))
        if foreign := folder.in_the_way(files):
            finding = f"{folder.path / foreign[0]} was not written by npg."
            raise Conflict(finding, "Move it, or choose another --out folder.")
        if not overwrite:
            self._refuse_losses()
        if self._stored is None and (damaged := folder.path / RESULTS).exists():
            kept = folder.set_aside(RESULTS, folder.private / "damaged.nc")
            folder.warn(f"{damaged} is damaged. It is computed again, and kept as {kept}.")
        run = {"config": self._study.resolved, "contents": self._study.contents.to_text()}
        folder.note("run", run | {"cells": self._cells})

    def _refuse_losses(self) -> None:
        if (stored := self._stored) is not None:
            keys = stored["cell_key"]
            names = (keys[dim].broadcast_like(keys).values.flat for dim in ("scenario", "policy"))
            cells = zip(*names, keys.values.flat, strict=True)
            self._compare(config_of(stored), contents_of(stored), cells)
        if (run := self._unfinished) and (begun := self.checkpoints.keys()):
            contents = Contents.from_text(run.get("contents"), run["config"]["save_trials"])
            self._compare(run["config"], contents, (c for c in run["cells"] if c[2] in begun))

    def _compare(
        self, config: dict[str, Any], contents: Contents, cells: Iterable[Sequence[str]]
    ) -> None:
        held = {(scenario, policy, *self._current([key])) for scenario, policy, key in cells}
        if not (self._study.contents.covers(contents) and held <= set(self._cells)):
            lost = losses(config, self._study.resolved)
            finding = f"{self.folder.path} holds results that this run would replace: {lost}."
            raise Conflict(finding, "Choose another --out folder, or add --overwrite.")

    def finished(self) -> xr.Dataset | None:
        """The stored results, if they are this very study's."""
        stored, study = self._stored, self._study
        if stored is None or config_of(stored) != study.resolved:
            return None
        has_same_cells = self._current(stored["cell_key"].values.flat) == study.keys
        return stored if has_same_cells and contents_of(stored).covers(study.contents) else None

    def fill(self, assembly: Assembly) -> None:
        """Add every cell that an earlier run finished."""
        stored, self._stored = [] if self._stored is None else [as_chunk(self._stored)], None
        for chunk in itertools.chain(stored, self.checkpoints.chunks()):
            assembly.add(chunk._replace(keys=self._current(chunk.keys)))

    def save(self, results: xr.Dataset) -> None:
        # Stale figures go first: a kill must not leave them beside the new results.
        self.folder.remove_all_but([RESULTS])
        with to_bytes(results) as content:
            self.folder.write(RESULTS, content, is_precious=True)
        self.checkpoints.clear()


@contextlib.contextmanager
def open_store(
    study: Study,
    path: Path,
    files: Sequence[str],
    publish: Publisher,
    overwrite: bool,
    may_move: bool,
    warn: Callable[[str], None],
) -> Iterator[Store]:
    """Lock and claim `path` or, if it `may_move`, the first of `path-2`, ... that suits."""
    reason = None
    for number in itertools.count(1):
        folder = Folder(path if number == 1 else path.with_name(f"{path.name}-{number}"), warn)
        with contextlib.ExitStack() as stack:
            try:
                store = Store(stack.enter_context(folder), study)
                store.claim(files, publish, overwrite)
            except Conflict as conflict:
                if not may_move:
                    raise
                reason = reason or conflict.finding
                continue
            except FolderInUse:
                running = folder.recall("run")
                if not may_move or not running or running["config"] == study.resolved:
                    raise
                reason = reason or f"Another config is running in {folder.path}."
                continue
            if reason:
                warn(f"{reason} Writing to {folder.path} instead.")
            yield store
            return
