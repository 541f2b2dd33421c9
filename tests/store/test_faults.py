"""File systems that fail, lock, or have no locks."""

import errno
import fcntl
import json
import os
import shutil
from pathlib import Path

import h5py
import pytest

import npg_jax
from npg_jax.store.folder import Folder
from tests.helpers import write_small

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.fixture
def sweep(npg):
    command = ["sweep", write_small(), "--no-plots", "--out", "o"]
    return lambda *flags: npg(*command, *flags)


def test_results_that_are_open_for_writing_are_not_replaced(sweep):
    sweep()
    with h5py.File("o/results.nc", "r+"):
        status, _, message = sweep("--set", "seed=1", "--overwrite")
    assert (status, "another program has locked it" in message) == (2, True)
    assert json.loads(npg_jax.load_results("o").attrs["config"])["seed"] == 0


@pytest.mark.parametrize("code", [errno.EACCES, errno.EIO, errno.ESTALE])
def test_results_that_cannot_be_read_now_are_not_damaged(sweep, monkeypatch, code):
    sweep()
    stored, open_path = Path("o/results.nc").read_bytes(), Path.open

    def fail(path, *arguments, **more):
        if path.name == "results.nc":
            raise OSError(code, os.strerror(code))
        return open_path(path, *arguments, **more)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", fail)
        status, _, message = sweep("--set", "seed=1")
    assert (status, os.strerror(code) in message) == (2, True)
    assert Path("o/results.nc").read_bytes() == stored


def test_each_damaged_file_is_kept(sweep):
    sweep()
    for content in (b"first", b"second"):
        Path("o/results.nc").write_bytes(content)
        assert sweep()[0] == 0
    assert {path.read_bytes() for path in Path("o/.npg").glob("damaged*")} == {b"first", b"second"}


@pytest.mark.parametrize("name", ["report.html", "summary.csv"])
def test_copied_results_claim_only_files_that_are_theirs(npg, sweep, name):
    sweep()
    shutil.rmtree("o/.npg")
    Path("o", name).write_text("mine")
    for status, _, message in (npg("plot", "o"), npg("sweep", "small.yaml", "--out", "o")):
        assert (status, f"{name} was not written by npg" in message) == (2, True)
    assert Path("o", name).read_text() == "mine"
    Path("o", name).unlink()
    assert npg("plot", "o")[0] == 0


def test_an_edited_file_is_set_aside(sweep):
    sweep()
    for text in ("notes", "more notes"):
        Path("o/summary.csv").write_text(text)
        assert "has changed since npg wrote it" in sweep()[2]
    assert {path.read_text() for path in Path("o").glob("summary-*")} == {"notes", "more notes"}


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, 524])
def test_a_file_system_without_locks(sweep, monkeypatch, code):
    def refuse(*arguments):
        raise OSError(code, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    opened, init = [], h5py.File.__init__
    monkeypatch.setattr(
        h5py.File, "__init__", lambda s, f, *a, **k: opened.append(f) or init(s, f, *a, **k)
    )
    assert sweep()[0] == 0
    assert npg_jax.load_results("o").sizes["round"] == 60
    assert not any(isinstance(file, str | Path) for file in opened)  # HDF5 locks only by name.
    with Folder(Path("o")):
        assert "Another run is using o" in sweep()[2]
    Path("o/.npg/owner.json").write_text('["another-node", 1, 0]')
    status, _, messages = sweep()
    assert (status, "A run on another-node was using o" in messages) == (0, True)
