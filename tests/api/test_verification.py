"""`npg verify` and `npg_jax.verify`."""

import shutil
from pathlib import Path

import pytest

import npg_jax
from npg_jax.api.verification import compare
from npg_jax.config.references import references
from npg_jax.store.metrics import regrets_of
from npg_jax.store.results import to_bytes
from tests.helpers import PAPER, ROOT, SMALL, scenarios, write_small

quick = pytest.mark.usefixtures("quick_compiler", "unoptimised")


def files_in(folder):
    return {
        x: (x.read_bytes(), x.stat().st_mtime_ns) for x in Path(folder).rglob("*") if x.is_file()
    }


def scaled(results, metric, factor, **where):
    changed = results.copy(deep=True)
    changed[metric].loc[{"statistic": "mean", **where}] *= factor
    return changed


@pytest.fixture
def folder(npg):
    assert npg("sweep", write_small(), "--out", "o", "--no-plots")[0] == 0
    return Path("o")


@quick
def test_a_sound_folder_agrees_and_is_left_as_it_was(npg, folder):
    before = files_in(folder)
    status, output, _ = npg("verify", folder)
    assert (status, "means of results.nc agree" in output) == (0, True)
    assert output.count("jax ") == 4  # Each environment has npg-jax and jax.
    assert "difference 0, with a tolerance of" in output
    assert npg("verify", folder, "--trials", 40)[0] == 0
    assert files_in(folder) == before


@quick
@pytest.mark.parametrize(("metric", "round"), [("leader_regret", 60), ("order", 25)])
def test_a_mean_that_is_one_percent_off_is_named(npg, folder, metric, round):
    changed = scaled(npg_jax.load_results(folder), metric, 1.01, round=round)
    (folder / "results.nc").write_bytes(to_bytes(changed))
    status, output, _ = npg("verify", folder)
    assert (status, f"{metric} of a/lnpg in round {round}:" in output) == (1, True)
    assert not npg_jax.verify(folder)


@quick
def test_an_edited_summary_and_a_gross_error_in_a_quick_check_are_found(npg, folder):
    summary = folder / "summary.csv"
    summary.write_text(summary.read_text().replace("leader_regret,6", "leader_regret,5"))
    status, output, _ = npg("verify", folder)
    assert (status, "summary.csv does not hold" in output) == (1, True)
    summary.unlink()
    (folder / "results.nc").write_bytes(
        to_bytes(scaled(npg_jax.load_results(folder), "order", 1.5))
    )
    assert npg("verify", folder, "--trials", 40)[0] == 1
    assert npg("verify", folder, "--trials", 3)[0] == 2


@quick
def test_own_code_is_named_and_runs_only_if_allowed(npg):
    Path("study").mkdir()
    code = (ROOT / "configs/pull_to_centre.py").read_text()
    Path("study/mine.py").write_text(f"{code}\nopen('ran', 'w').close()\n")
    Path("study/c.yaml").write_text(f"{SMALL}grid: {{follower: ['mine.py:follower']}}\n")
    assert npg("sweep", "study/c.yaml", "--out", "o", "--no-plots")[0] == 0
    Path("ran").unlink()
    status, _, errors = npg("verify", "o")
    assert (status, "mine.py (not found). Put the files in o" in errors) == (2, True)
    shutil.copy("study/mine.py", "o")
    status, _, errors = npg("verify", "o")
    assert (status, "o/mine.py" in errors, "--run-code" in errors) == (2, True, True)
    assert not Path("ran").exists()
    before = files_in("o")
    assert npg("verify", "o", "--run-code")[0] == 0
    assert (Path("ran").exists(), files_in("o")) == (True, before)


def test_code_is_found_wherever_a_config_can_name_it_and_names_are_not_code():
    config = {
        "policies": [{"name": "a:b", "label": "c:d", "estimator": "1.py:x"}],
        "scenarios": [
            {"name": "e:f", "demand": "2.py:x", "drift": {"kind": "3.py:x"}},
            {"features": [{"name": "g:h", "column": "i:j", "file": "4.csv"}]},
        ],
        "grid": {"scenario.demand": ["linear", "5:x"]},
        "extra_metrics": {"name": "6.py:x"},
        "figures": {"k": ["e:f"]},
    }
    assert [x.origin for x in references(config)] == ["1.py", "2.py", "3.py", "4.csv", "5", "6.py"]


@pytest.mark.slow
def test_other_rounding_passes_in_the_papers_job_and_one_percent_in_any_final_regret_does_not():
    """float64 rounds otherwise in every operation, which is more than another CPU does."""
    single, double = (
        npg_jax.simulate("paper", precision=x, quantile_trials=0) for x in ("float32", "float64")
    )
    compared, disagreeing, largest = compare(single, double)
    assert (compared > 10_000, disagreeing) == (True, 0), largest
    assert largest.found != largest.stored
    for scenario in single["scenario"].values:
        for policy in single["policy"].values:
            for metric in regrets_of(single):
                wrong = scaled(single, metric, 1.01, scenario=scenario, policy=policy, round=1000)
                _, disagreeing, largest = compare(wrong, double)
                assert (disagreeing, largest[:3]) == (1, (metric, f"{scenario}/{policy}", 1000))


@quick
def test_a_quick_check_seldom_fails_where_rare_trials_are_lost():
    keys = {"policies": ["lnpg"], "scenarios": scenarios({"a": PAPER["fig5"]}), "horizon": 60}
    for seed in range(8):
        stored, found = (npg_jax.simulate(keys, trials=n, seed=seed) for n in (128, 40))
        assert compare(stored, found)[1] == 0


@pytest.mark.slow
@quick
@pytest.mark.parametrize("release", ["folder", "be693fd/folder", "d8f2054/folder"])
def test_the_folder_of_each_release_is_verified(npg, release):
    status, output, errors = npg("verify", ROOT / "tests/released" / release, "--run-code")
    assert status == 0, output + errors
