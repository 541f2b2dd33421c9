"""A study's output folder: what the study can reuse there, and what it must not replace.

This is the link between a run and the store. Before any play it compares the study with the
folder's results and checkpoints, and afterwards it writes the new results. A cell's *key* is the
digest that `Study.keys` gives it. The folder's note `run` has the config and the cells of the last
run that began there, to which the checkpoints belong.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import xarray as xr

from npg_jax.config.study import Study
from npg_jax.engine.devices import Devices
from npg_jax.errors import InputError, RunError
from npg_jax.run.builder import DatasetBuilder, was_given_up
from npg_jax.run.checkpoints import Checkpoints, SavedCheckpoints
from npg_jax.run.jobs import Hardware, staged_jobs
from npg_jax.run.replay import OUTDATED, first_release_keys, outdated_keys
from npg_jax.run.stopping import looks
from npg_jax.store.differences import describe_losses
from npg_jax.store.folder import Folder, FolderInUse
from npg_jax.store.metrics import metrics_of
from npg_jax.store.results import (
    RESULTS,
    TUNED,
    Chunk,
    Contents,
    DamagedResults,
    as_chunk,
    config_of,
    contents_of,
    failed,
    load_results,
    to_bytes,
    trials_played,
)

Publisher: TypeAlias = Callable[[xr.Dataset], dict[str, bytes]]
"""A function from results to the content of their tables, figures and page, by file name."""
_EXTENT = ("trials", "tolerance")  # The settings that decide how many trials a cell is given.


class Destination(NamedTuple):
    """Where and how the user has asked for a sweep to be stored."""

    path: Path
    overwrite: bool
    """Whether results that the study would change may be replaced."""
    with_figures: bool
    may_move: bool = False
    """Whether `path-2`, `path-3` and so on may be used if `path` holds other results."""

    def paths(self) -> Iterator[Path]:
        """Yield the folders that the sweep may use, in the order in which it tries them."""
        yield self.path
        if self.may_move:
            yield from (self.path.with_name(f"{self.path.name}-{n}") for n in itertools.count(2))


class FolderConflict(InputError):
    """The folder holds something that the study would replace.

    The error's two arguments are what was found, and what the user can do about it.
    """

    def __str__(self) -> str:
        return " ".join(self.args)


class StudyFolder:
    """A locked output folder, with what it holds of one study.

    Args:
        folder: The folder, already open.
        study: The study that is about to be run.
        devices: Where trials are replayed, to check stored cells that used a user's code.
        overwrite: Whether stored results that the study would change may be replaced.

    Attributes:
        checkpoints: Where the study keeps its progress.
    """

    def __init__(self, folder: Folder, study: Study, devices: Devices, overwrite: bool):
        self.folder, self._study, self._overwrite = folder, study, overwrite
        self._saved = SavedCheckpoints(folder.private, folder.warn)
        self.checkpoints: Checkpoints = self._saved
        self._cells = [
            (cell.scenario, cell.policy, key)
            for cell, key in zip(study.cells, study.keys, strict=True)
        ]
        self._stored: xr.Dataset | None = None
        with contextlib.suppress(DamagedResults):
            if (folder.path / RESULTS).is_file():
                self._stored = load_results(folder.path)
        self._last_run = folder.read_note("run")
        self._rekeyed_results = self._rekey_results(devices)
        self._rekeyed_checkpoints = self._rekey_checkpoints(devices)
        self._keys_with_numbers: set[str | None] = set()
        if self._stored is not None:
            pairs = zip(self._keys_in_study(), failed(self._stored).values.flat, strict=True)
            self._keys_with_numbers = {key for key, has_failed in pairs if not has_failed}

    def claim(self, files: Sequence[str], publish: Publisher) -> None:
        """Take the folder for this study, which will write `files` there.

        Raises:
            FolderConflict: If that would replace a file that npg did not write or, unless
                `overwrite` is set, lose any stored result.
        """
        folder = self.folder
        if self._stored is not None:
            folder.mark_as_own(RESULTS)
            if folder.foreign_files(files):  # They may have been copied here with the results.
                folder.mark_copies_as_own(publish(self._stored))
        if foreign := folder.foreign_files(files):
            finding = f"{folder.path / foreign[0]} was not written by npg."
            raise FolderConflict(finding, "Move it, or choose another --out folder.")
        self._refuse_losses()
        if not self.checkpoints.are_kept:
            return
        if self._stored is None and (damaged := folder.path / RESULTS).exists():
            kept = folder.set_aside(RESULTS, folder.private / "damaged.nc")
            folder.warn(f"{damaged} is damaged. It is computed again, and kept as {kept}.")
        self._discard_outdated_checkpoints()
        run = {"config": self._study.resolved, "contents": self._study.contents.to_text()}
        folder.write_note("run", run | {"cells": self._cells})

    def rounds_left(self, hardware: Hardware) -> int:
        """Count the trial-rounds that the study would play here, without claiming the folder.

        Raises:
            FolderConflict: If the study would lose a stored result, unless `overwrite` is set.
        """
        self._refuse_losses()
        study, builder, results = self._study, DatasetBuilder(self._study), self.finished()
        self.reuse_cells(builder)
        if results is not None and builder.has_trials_of(results):
            return 0
        stages = (
            builder.next_stages(set(study.keys), study.config.trials) or builder.quartile_stages()
        )
        left = 0
        for job in staged_jobs(study, stages, hardware):
            progress = self.checkpoints.load_progress(job)
            left += job.trial_rounds - (progress.trial_rounds(job) if progress else 0)
        return left

    def finished(self) -> xr.Dataset | None:
        """The stored results if this very study made them, and otherwise None."""
        stored, study = self._stored, self._study
        if stored is None or config_of(stored) != study.resolved or not self._holds_study():
            return None
        return stored if metrics_of(stored) == study.metric_records else None

    def reuse_cells(self, builder: DatasetBuilder) -> None:
        """Give the builder all that earlier runs have played, and free the memory that it took."""

        def add(chunk: Chunk, current: dict[str, str]) -> None:
            builder.add(chunk._replace(keys=[current.get(key, key) for key in chunk.keys]))

        if self._stored is not None:
            add(as_chunk(self._stored), self._rekeyed_results)
            self._stored = None
        for chunk in self._checkpoint_chunks() if self.checkpoints.are_kept else ():
            add(chunk, self._rekeyed_checkpoints)

    def save(self, results: xr.Dataset) -> None:
        """Write `results.nc`, and remove the files made from older results.

        Raises:
            InputError: If a cell that has numbers in the folder has failed in these results, unless
                `overwrite` is set. Nothing is written then.
            RunError: If the machine made such a cell fail, whether or not `overwrite` is set.
        """
        self._refuse_failures(results)
        # Stale figures go first: a kill must not leave them beside the new results.
        self.folder.remove_all_but([RESULTS, TUNED])
        with to_bytes(results) as content:
            self.folder.write(RESULTS, content, is_durable=True)

    def _keys_in_study(self) -> list[str | None]:
        """For each cell of `results.nc`, its entry in `Study.keys`, or None if it has none."""
        assert self._stored is not None
        current = self._study.current_keys(trials_played(self._stored).values.ravel().tolist())
        stored_keys = self._stored["cell_key"].values.flat
        return [current.get(self._rekeyed_results.get(key, key)) for key in stored_keys]

    def _holds_study(self) -> bool:
        """Whether `results.nc` has the study's cells, with all the trials and metrics it wants."""
        stored, study = self._stored, self._study
        return (
            stored is not None
            and all(config_of(stored).get(x) == study.resolved.get(x) for x in _EXTENT)
            and self._keys_in_study() == study.keys
            and contents_of(stored).covers(study.contents, study.config.trials)
        )

    def _refuse_failures(self, results: xr.Dataset) -> None:
        """Raise an error if a failed cell of the results would replace one that has numbers."""
        if "failure" not in results:
            return
        cells = zip(self._study.keys, results["failure"].values.flat, strict=True)
        causes = [cause for key, cause in cells if cause and key in self._keys_with_numbers]
        if cause := next(filter(was_given_up, causes), None):
            raise RunError(f"{cause} The stored results are left as they were.")
        if causes and not self._overwrite:
            raise InputError(
                f"{causes[0]} The stored results are left as they were, and the command that made "
                "them still works. Cells that did finish are kept as checkpoints. With --overwrite "
                "they are stored, and a cell that fails loses its numbers."
            )

    def _checkpoint_chunks(self) -> Iterator[Chunk]:
        config = self._last_run["config"] if self._last_run else self._study.resolved
        return self._saved.chunks(config["trials"])

    def _rekey_results(self, devices: Devices) -> dict[str, str]:
        """Map each key in `results.nc` that no longer holds to its current key, or `OUTDATED`."""
        if (stored := self._stored) is None:
            return {}
        chunk = as_chunk(stored)
        if "contents" in stored.attrs:
            return outdated_keys(self._study, devices, [chunk])
        return first_release_keys(self._study, devices, config_of(stored), chunk.keys, [chunk])

    def _rekey_checkpoints(self, devices: Devices) -> dict[str, str]:
        """Map each key in a checkpoint that no longer holds to its current key, or `OUTDATED`."""
        run, chunks = self._last_run, self._checkpoint_chunks()
        if not run or "contents" in run:
            return outdated_keys(self._study, devices, chunks)
        keys = [key for *_, key in run["cells"]]
        return first_release_keys(self._study, devices, run["config"], keys, chunks)

    def _discard_outdated_checkpoints(self) -> None:
        """Remove the checkpoints that other code, or another model, has played."""
        study, run = self._study, self._last_run or {}
        traces = Contents.from_text(run.get("contents"), has_trials=False).traces
        changed = set()
        for rules, now in study.inspections.items():
            before = traces.get(now.name)
            # Without JAX's earlier trace, only an agent or a callback can have changed unseen.
            if before != now.digest and (before is not None or now.has_callbacks or now.has_agent):
                changed.add(rules)
        configs = [study.resolved, run.get("config", study.resolved)] if changed else []
        counts = {n for config in configs for n in looks(config["trials"], config.get("tolerance"))}
        cells = (pair for n in counts for pair in zip(study.keys_at(n), study.cells, strict=True))
        keys = {key for key, cell in cells if cell.rules in changed}
        outdated = {
            key for key, current in self._rekeyed_checkpoints.items() if current == OUTDATED
        }
        self._saved.discard("progress", keys | outdated)
        self._saved.discard("done", outdated)
        for key in outdated:
            del self._rekeyed_checkpoints[key]

    def _refuse_losses(self) -> None:
        """Raise a `FolderConflict` if the study would lose anything, unless `overwrite` is set."""
        if self._overwrite:
            return
        self._refuse_loss_of_results()
        try:
            self._refuse_loss_of_checkpoints()
        except FolderConflict:
            if not self._holds_study():
                raise
            # The results already hold this study, and the checkpoints belong to a larger one that
            # stopped. This run neither reads nor removes them, so that one can resume.
            self.checkpoints = Checkpoints()

    def _refuse_loss_of_results(self) -> None:
        """Raise a `FolderConflict` unless the study keeps all that is in `results.nc`."""
        if (stored := self._stored) is not None:
            keys = stored["cell_key"]
            names = (keys[dim].broadcast_like(keys).values.flat for dim in ("scenario", "policy"))
            cells = zip(*names, keys.values.flat, strict=True)
            counts = set(trials_played(stored).values.ravel().tolist())
            config, contents = config_of(stored), contents_of(stored)
            self._require_kept(config, contents, counts, cells, self._rekeyed_results)

    def _refuse_loss_of_checkpoints(self) -> None:
        """Raise a `FolderConflict` unless the study keeps all that a stopped run has begun."""
        if (run := self._last_run) and (begun := self._saved.keys()):
            contents = Contents.from_text(run.get("contents"), run["config"]["save_trials"])
            # Keys that the note lacks are of fewer trials, and may belong to any of its cells.
            is_known = begun <= {key for *_, key in run["cells"]}
            begun_cells = (cell for cell in run["cells"] if cell[2] in begun or not is_known)
            counts = {run["config"]["trials"]}
            remark = " Those are the checkpoints of a run that stopped or failed."
            rekeyed = self._rekeyed_checkpoints
            self._require_kept(run["config"], contents, counts, begun_cells, rekeyed, remark)

    def _require_kept(
        self,
        config: dict[str, Any],
        contents: Contents,
        counts: set[int],
        cells: Iterable[Sequence[str]],
        current: dict[str, str],
        remark: str = "",
    ) -> None:
        """Raise a `FolderConflict` unless the study can go on from every cell of an earlier run.

        Each of the `cells` is a scenario, a policy and a stored key. They have the numbers of
        trials in `counts`. The `remark` is added to the message.
        """
        in_study = self._study.current_keys(counts)
        held = {(*names, in_study.get(current.get(key, key))) for *names, key in cells}
        is_covered = self._study.contents.covers(contents, max(counts))
        if not (is_covered and held <= set(self._cells)) or OUTDATED in current.values():
            lost = describe_losses(config, self._study.resolved)
            finding = (
                f"{self.folder.path} holds results that this run would replace: {lost}.{remark}"
            )
            raise FolderConflict(finding, "Choose another --out folder, or add --overwrite.")


@contextlib.contextmanager
def open_output(
    study: Study,
    devices: Devices,
    destination: Destination,
    files: Sequence[str],
    publish: Publisher,
    warn: Callable[[str], None],
) -> Iterator[StudyFolder]:
    """Lock and claim the destination or, if it may move, the first numbered folder that suits.

    Args:
        study: The study that is about to be run.
        devices: Where trials are replayed, to check stored cells that used a user's code.
        destination: The folder that the user has asked for.
        files: The names of the files that the run will write.
        publish: Makes those files from stored results, so that copies of them are recognised.
        warn: Shows a warning to the user.
    """
    reason = None
    for path in destination.paths():
        folder = Folder(path, warn)
        with contextlib.ExitStack() as stack:
            try:
                output = StudyFolder(
                    stack.enter_context(folder), study, devices, destination.overwrite
                )
                output.claim(files, publish)
            except FolderConflict as conflict:
                if not destination.may_move:
                    raise
                reason = reason or conflict.args[0]
            except FolderInUse:
                running = folder.read_note("run")
                if not destination.may_move or not running or running["config"] == study.resolved:
                    raise
                reason = reason or f"Another config is running in {folder.path}."
            else:
                if reason:
                    warn(f"{reason} Writing to {folder.path} instead.")
                yield output
                return


def rounds_left(
    study: Study, devices: Devices, destination: Destination, warn: Callable[[str], None]
) -> tuple[Path, int] | None:
    """Find the folder that a sweep would go on in, and the trial-rounds that it would play there.

    The answer is None if the sweep would start a new folder, or would be refused.
    """
    for path in itertools.takewhile(Path.is_dir, destination.paths()):
        try:
            output = StudyFolder(Folder(path, warn), study, devices, destination.overwrite)
            return path, output.rounds_left(Hardware(len(devices), devices.kind))
        except FolderConflict as conflict:
            if not destination.may_move:
                warn(f"The sweep would be refused. {conflict}")
    return None
