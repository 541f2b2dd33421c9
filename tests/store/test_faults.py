"""File systems that fail, lock, or have no locks."""

import errno
import fcntl
import json
import os
import runpy
import shutil
import stat
import subprocess
import sys
from pathlib import Path
from unittest import mock

import h5py
import pytest

import npg_jax
from npg_jax.errors import InputError, RunError
from npg_jax.store import files, results
from npg_jax.store.folder import Folder
from tests.helpers import ROOT, write_small

pytestmark = pytest.mark.usefixtures("quick_compiler", "unoptimised")
STORED = ROOT / "tests/fixtures/format-1"


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The waits between attempts, which take no time here."""
    waited = []
    monkeypatch.setattr(files, "time", mock.Mock(sleep=waited.append))
    return waited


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


@pytest.mark.slow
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


def test_a_macos_share_has_no_locks(monkeypatch):
    monkeypatch.setattr(errno, "ENOTSUP", 45)  # On Linux it has the same number as EOPNOTSUPP.
    monkeypatch.setattr(fcntl, "flock", mock.Mock(side_effect=OSError(45, "not supported")))
    assert runpy.run_path(files.__file__)["try_shared_lock"](None) is False


@pytest.mark.parametrize("fault", ["h5py", "h5netcdf", "a failing call"])
def test_a_broken_library_is_named_and_the_results_stay(npg, sweep, monkeypatch, fault):
    sweep()
    stored, loaded = Path("o/results.nc").read_bytes(), npg_jax.load_results("o")
    with monkeypatch.context() as patch:
        if fault == "a failing call":
            patch.setattr(h5py.File, "__init__", mock.Mock(side_effect=RuntimeError("bad build")))
        else:
            patch.setitem(sys.modules, fault, None)
        for status, _, message in (sweep("--overwrite"), npg("table", "o"), npg("plot", "o")):
            assert (status, "damaged" in message) == (2, False)
            assert "--force-reinstall h5py h5netcdf" in message
        name = "h5py or h5netcdf" if fault == "a failing call" else fault
        for call in (results.check_libraries, lambda: results.to_bytes(loaded)):
            with pytest.raises(InputError, match=f"because {name} is missing or broken"):
                call()
    results.check_libraries()
    assert Path("o/results.nc").read_bytes() == stored
    assert not list(Path("o/.npg").glob("damaged*"))


@pytest.mark.slow
@pytest.mark.parametrize("error", ["ValueError('numpy.dtype size changed')", "OSError(2, 'DLL')"])
def test_a_library_that_fails_as_it_is_imported(tmp_path, error):
    (tmp_path / "h5py.py").write_text(f"raise {error}")
    command = [sys.executable, "-m", "npg_jax", "table", STORED]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert f"h5py is missing or broken ({error[:7]}" in done.stderr.replace("FileNotFound", "OS")


def hold(patch, method, name, code, times):
    """Have `Path.<method>` fail on a file, as it does on Windows while a program has it open."""
    real, left = getattr(Path, method), iter(range(times))

    def held(path, *arguments, **more):
        names = [x.name for x in (path, *arguments) if isinstance(x, Path)]
        if name in names and next(left, None) is not None:
            error = PermissionError(errno.EACCES, "Permission denied")
            error.winerror = code
            raise error
        return real(path, *arguments, **more)

    patch.setattr(Path, method, held)
    if code is None:  # There `open` gives no code, so only the platform tells.
        patch.setattr(files, "sys", mock.Mock(platform="win32"))


@pytest.mark.parametrize("code", [5, 32, 33, None])
@pytest.mark.parametrize(
    ("method", "name", "action"),
    [
        ("replace", "a.csv", lambda folder: folder.write("a.csv", b"new")),
        ("read_bytes", "a.csv", lambda folder: folder.write("a.csv", b"new")),
        ("unlink", "a.csv", lambda folder: folder.remove_all_but([])),
        ("replace", "a.csv", lambda folder: folder.set_aside("a.csv", folder.path / "b.csv")),
        ("read_bytes", "written.json", lambda folder: folder.read_note("written")),
        ("open", "results.nc", lambda folder: npg_jax.load_results(STORED)),
    ],
)
def test_a_file_that_is_open_elsewhere(tmp_path, monkeypatch, pauses, method, name, action, code):
    with Folder(tmp_path) as folder:
        folder.write("a.csv", b"old")
        with monkeypatch.context() as patch:
            hold(patch, method, name, code, times=1000)
            with pytest.raises(InputError, match=f"Close {name} in that program") as raised:
                action(folder)
        assert "space" not in str(raised.value)
        assert 0.5 < sum(pauses) < 3
        assert (tmp_path / "a.csv").read_bytes() == b"old"
        pauses.clear()
        hold(monkeypatch, method, name, code, times=2)
        action(folder)
        assert len(pauses) == 2


def test_a_sweep_names_the_file_to_close_and_then_resumes(sweep, monkeypatch):
    sweep()
    with monkeypatch.context() as patch:
        hold(patch, "unlink", "summary.csv", 32, times=1000)
        status, _, message = sweep("--set", "seed=1", "--overwrite")
    assert (status, "Close summary.csv" in message) == (2, True)
    status, _, message = sweep("--set", "seed=1", "--overwrite")
    assert (status, "Reusing 1 finished cell" in message) == (0, True)


@pytest.mark.parametrize("code", ["ENOSPC", "EDQUOT", "EIO", "EROFS", "EACCES"])
def test_only_a_full_disk_is_told_to_free_space(tmp_path, code):
    number = getattr(errno, code)
    with (
        pytest.raises(RunError, match=os.strerror(number)) as raised,
        files.replacing(tmp_path / "a", tmp_path / "scratch"),
    ):
        raise OSError(number, os.strerror(number))
    assert ("Free some space" in str(raised.value)) == (code in ("ENOSPC", "EDQUOT"))


@pytest.mark.parametrize("can_sync", [True, False])
def test_the_folder_is_synced_after_a_durable_rename(tmp_path, monkeypatch, can_sync):
    path, synced = tmp_path / "a", []

    def fsync(descriptor):
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        synced.append((is_folder, path.exists()))
        if is_folder and not can_sync:
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    with files.replacing(path, tmp_path / "scratch", durable=True) as file:
        file.write(b"whole")
    assert synced == [(False, False), (True, True)]
    assert path.read_bytes() == b"whole"
