"""What a folder keeps, reuses and refuses."""

import errno
import shutil
from pathlib import Path

import pytest
import xarray as xr

import npg_jax
from npg_jax.run.worker import Worker
from npg_jax.store.folder import Folder
from tests.helpers import ROOT, SMALL, write_small

pytestmark = pytest.mark.usefixtures("quick_compiler", "unoptimised")
TWO = SMALL + "  - {name: b, theta0: 18, theta1: 7, sigma: 3.2, kappa: 3}\n"
MANY_JOBS = ["--set", "trials=20000", "--set", "horizon=12", "--set", "grid.kappa=[1, 2, 3]"]


@pytest.fixture
def sweep(npg):
    write_small()
    return lambda *flags, out="o": npg("sweep", "small.yaml", "--no-plots", "--out", out, *flags)


def assert_same_numbers(one, other):
    xr.testing.assert_equal(npg_jax.load_results(one), npg_jax.load_results(other))


def test_a_finished_run_is_not_computed_or_written_again(sweep):
    _, table, _ = sweep()
    written = Path("o/results.nc").stat().st_mtime_ns
    status, again, messages = sweep()
    assert (status, again) == (0, table)
    assert "Playing" not in messages
    assert Path("o/results.nc").stat().st_mtime_ns == written


def test_additions_compute_only_new_cells(sweep):
    sweep()
    Path("small.yaml").write_text(TWO.replace("[lnpg]", "[greedy, lnpg]"))
    messages = sweep()[2]
    assert "Reusing 1 finished cell" in messages
    assert "Playing 3 cells" in messages
    sweep(out="fresh")
    assert_same_numbers("o", "fresh")


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ("seed=1", "seed was 0 and is now 1"),
        ("scenarios.a.sigma=2", "scenarios.a.sigma was 3.2 and is now 2.0"),
        ("scenarios.a.name=z", "'a' is no longer among the scenarios"),
        ("policies.lnpg.ridge=1", "policies.lnpg.ridge was 1e-06 and is now 1.0"),
        ("grid.kappa=[2]", "grid.kappa is new"),
    ],
)
def test_a_change_that_would_replace_results(sweep, change, difference):
    sweep()
    stored = Path("o/results.nc").read_bytes()
    status, _, message = sweep("--set", change)
    assert status == 2
    assert difference in message
    assert Path("o/results.nc").read_bytes() == stored
    assert sweep("--set", change, "--overwrite")[0] == 0
    sweep("--set", change, out="fresh")
    assert_same_numbers("o", "fresh")


def test_saved_trials_can_be_added_but_not_dropped(sweep):
    sweep()
    assert sweep("--set", "save_trials=true")[0] == 0
    assert npg_jax.load_results("o")["final_leader_regret"].notnull().all()
    assert "save_trials was true" in sweep()[2]


def test_statistics_can_be_added_but_not_dropped(sweep):
    lean = ["--set", "metrics=[order]", "--set", "quantile_trials=0"]
    assert sweep(*lean)[0] == 0
    assert "Playing 1 cell" in sweep()[2]
    assert "metrics was unset and is now ['order']; quantile_trials was" in sweep(*lean)[2]
    assert "Playing" not in sweep(*lean, "--overwrite")[2]
    assert npg_jax.load_results("o")["order"].sizes["statistic"] == 2


def test_without_out_a_change_goes_to_a_new_folder(npg):
    command = ["sweep", write_small(), "--no-plots"]
    npg(*command)
    assert "Writing to results/small-2 instead" in npg(*command, "--set", "seed=1")[2]
    assert "Reusing 1 finished cell from results/small-2" in npg(*command, "--set", "seed=1")[2]
    assert sorted(path.name for path in Path("results").iterdir()) == ["small", "small-2"]


def test_only_its_own_unchanged_files_are_removed(npg, sweep):
    npg("sweep", "small.yaml", "--out", "o")
    Path("o/notes.txt").write_text("mine")
    Path("o/a.pdf").write_text("annotated")
    sweep("--set", "seed=1", "--overwrite")
    assert not Path("o/a.png").exists()
    assert [Path(f"o/{name}").read_text() for name in ("notes.txt", "a.pdf")] == [
        "mine",
        "annotated",
    ]


@pytest.mark.parametrize("name", ["summary.csv", "results.nc"])
def test_a_strangers_file_is_never_replaced(sweep, name):
    Path("o").mkdir()
    Path("o", name).write_text("mine")
    status, _, message = sweep("--overwrite")
    assert (status, Path("o", name).read_text()) == (2, "mine")
    assert "was not written by npg" in message


def test_a_folder_in_use_is_refused(sweep):
    with Folder(Path("o")):
        status, _, message = sweep()
    assert status == 2
    assert "Another run is using o" in message


def interrupt_after(monkeypatch, finished):
    play, played = Worker.play, []

    def play_or_stop(self, job, start):
        if len(played) == finished:
            raise KeyboardInterrupt
        played.append(job)
        return play(self, job, start)

    monkeypatch.setattr(Worker, "play", play_or_stop)


@pytest.mark.slow
@pytest.mark.parametrize("damage", [lambda b: b[:100], lambda b: b[:9000] + b"\xff\x01" + b[9002:]])
def test_a_damaged_checkpoint_is_recomputed(sweep, monkeypatch, damage):
    with monkeypatch.context() as patch:
        interrupt_after(patch, finished=2)
        assert sweep(*MANY_JOBS)[0] == 130
    assert "trials was 20000" in sweep()[2]  # Unfinished work is protected too.
    checkpoint = min(Path("o/.npg").glob("done-*"))
    checkpoint.write_bytes(damage(checkpoint.read_bytes()))
    messages = sweep(*MANY_JOBS)[2]
    assert "is damaged" in messages
    assert "Playing 2 cells" in messages
    sweep(*MANY_JOBS, out="fresh")
    assert_same_numbers("o", "fresh")


def test_damaged_results_are_recomputed(npg, sweep):
    sweep()
    Path("o/results.nc").write_bytes(Path("o/results.nc").read_bytes()[:5000])
    assert npg("plot", "o")[0] == 2
    assert "is damaged" in sweep()[2]
    assert npg_jax.load_results("o").sizes["round"] == 60


@pytest.mark.slow
def test_a_disk_that_fills_at_any_write_loses_nothing(sweep, monkeypatch):
    sweep(*MANY_JOBS, out="fresh")
    replace = Path.replace
    for room in range(10):
        writes = iter(range(room))

        def fill(self, target, writes=writes):
            if next(writes, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")
            return replace(self, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", fill)
            status, _, message = sweep(*MANY_JOBS, out=f"o{room}")
        assert status == 1
        assert "No space left on device" in message
        assert sweep(*MANY_JOBS, out=f"o{room}")[0] == 0
        assert_same_numbers(f"o{room}", "fresh")


def test_format_1_opens_whole(npg):
    shutil.copytree(ROOT / "tests/fixtures/format-1", "old")
    results = npg_jax.load_results("old")
    assert dict(results.sizes) == {
        **{"scenario": 1, "policy": 2, "sigma": 2, "statistic": 5},
        **{"round": 20, "group": 8, "trial": 8},
    }
    assert len(results.data_vars) == 20
    cell = results.sel(scenario="café", policy="unequal", sigma=3.2, statistic="mean", round=20)
    assert float(cell["leader_regret"]) == pytest.approx(24.964943)
    assert npg("plot", "old")[0] == 0
    assert Path("old/café.png").is_file()


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    results = npg_jax.load_results(ROOT / "tests/fixtures/format-1")
    results.assign_attrs(format_version=99).to_netcdf(tmp_path / "results.nc", engine="h5netcdf")
    with pytest.raises(npg_jax.InputError, match=r"format 99.*Upgrade"):
        npg_jax.load_results(tmp_path)
