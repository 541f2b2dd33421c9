"""A study's place on disk: what it can reuse there, and what it must not replace."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr

from npg_jax.config.study import Study
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError
from npg_jax.run.checkpoints import SavedCheckpoints
from npg_jax.run.dataset import DatasetBuilder
from npg_jax.run.replay import OUTDATED, first_release_keys, outdated_keys
from npg_jax.store.differences import losses
from npg_jax.store.folder import Folder, FolderInUse
from npg_jax.store.results import (
    RESULTS,
    Contents,
    DamagedResults,
    as_chunk,
    config_of,
    contents_of,
    load_results,
    to_bytes,
)

Publisher: TypeAlias = Callable[[xr.Dataset], dict[str, bytes]]


class Conflict(InputError):
    """The folder holds something that the study would replace.

    Its two arguments are the finding and the mend.
    """

    def __str__(self) -> str:
        return " ".join(self.args)


class Store:
    def __init__(self, folder: Folder, study: Study, devices: Devices):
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
        self._stored_keys = self._recognise_stored(devices)
        self._checkpoint_keys = self._recognise_checkpoints(devices)

    def _recognise_stored(self, devices: Devices) -> dict[str, str]:
        """Today's key for each cell of `results.nc` whose stored key does not hold today."""
        if (stored := self._stored) is None:
            return {}
        chunk = as_chunk(stored)
        if "contents" in stored.attrs:
            return outdated_keys(self._study, devices, [chunk])
        return first_release_keys(self._study, devices, config_of(stored), chunk.keys, [chunk])

    def _recognise_checkpoints(self, devices: Devices) -> dict[str, str]:
        """Today's key for each cell of an unfinished run whose stored key does not hold today."""
        run, chunks = self._unfinished, self.checkpoints.chunks()
        if not run or "contents" in run:
            return outdated_keys(self._study, devices, chunks)
        keys = [key for *_, key in run["cells"]]
        return first_release_keys(self._study, devices, run["config"], keys, chunks)

    def _discard_outdated_checkpoints(self) -> None:
        """A job must not go on from a position that other code or another model has reached."""
        study, run = self._study, self._unfinished or {}
        traces = Contents.from_text(run.get("contents"), has_trials=False).traces
        changed = {
            structure
            for structure, found in study.inspections.items()
            if traces.get(study.trace_name(structure), found.has_callbacks or found.digest)
            != found.digest
        }
        keys = {
            key
            for key, cell in zip(study.keys, study.cells, strict=True)
            if cell.structure in changed
        }
        replayed = {key for key, now in self._checkpoint_keys.items() if now == OUTDATED}
        self.checkpoints.discard("progress", keys | replayed)
        self.checkpoints.discard("done", replayed)
        for key in replayed:
            del self._checkpoint_keys[key]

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
        self._discard_outdated_checkpoints()
        run = {"config": self._study.resolved, "contents": self._study.contents.to_text()}
        folder.note("run", run | {"cells": self._cells})

    def _refuse_losses(self) -> None:
        if (stored := self._stored) is not None:
            keys = stored["cell_key"]
            names = (keys[dim].broadcast_like(keys).values.flat for dim in ("scenario", "policy"))
            cells = zip(*names, keys.values.flat, strict=True)
            self._compare(config_of(stored), contents_of(stored), cells, self._stored_keys)
        if (run := self._unfinished) and (begun := self.checkpoints.keys()):
            contents = Contents.from_text(run.get("contents"), run["config"]["save_trials"])
            begun_cells = (cell for cell in run["cells"] if cell[2] in begun)
            self._compare(run["config"], contents, begun_cells, self._checkpoint_keys)

    def _compare(
        self,
        config: dict[str, Any],
        contents: Contents,
        cells: Iterable[Sequence[str]],
        today: dict[str, str],
    ) -> None:
        held = {(scenario, policy, today.get(key, key)) for scenario, policy, key in cells}
        if not (self._study.contents.covers(contents) and held <= set(self._cells)):
            lost = losses(config, self._study.resolved)
            finding = f"{self.folder.path} holds results that this run would replace: {lost}."
            raise Conflict(finding, "Choose another --out folder, or add --overwrite.")

    def finished(self) -> xr.Dataset | None:
        """The stored results, if they are this very study's."""
        stored, study = self._stored, self._study
        if stored is None or config_of(stored) != study.resolved:
            return None
        keys = [self._stored_keys.get(key, key) for key in stored["cell_key"].values.flat]
        has_same_cells = keys == study.keys
        return stored if has_same_cells and contents_of(stored).covers(study.contents) else None

    def fill(self, assembly: DatasetBuilder) -> None:
        """Add every cell that an earlier run finished."""
        stored, self._stored = [] if self._stored is None else [as_chunk(self._stored)], None
        sources = (stored, self._stored_keys), (self.checkpoints.chunks(), self._checkpoint_keys)
        for chunks, today in sources:
            for chunk in chunks:
                assembly.add(chunk._replace(keys=[today.get(key, key) for key in chunk.keys]))

    def save(self, results: xr.Dataset) -> None:
        # Stale figures go first: a kill must not leave them beside the new results.
        self.folder.remove_all_but([RESULTS])
        with to_bytes(results) as content:
            self.folder.write(RESULTS, content, is_precious=True)
        self.checkpoints.clear()


@contextlib.contextmanager
def open_store(
    study: Study,
    devices: Devices,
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
                store = Store(stack.enter_context(folder), study, devices)
                store.claim(files, publish, overwrite)
            except Conflict as conflict:
                if not may_move:
                    raise
                reason = reason or conflict.args[0]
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
