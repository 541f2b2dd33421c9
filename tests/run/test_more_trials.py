"""Raising `trials` in a folder, and stopping at a `tolerance`. Both must equal a fresh run."""

import io
import itertools
import re
import shutil
import socket
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import npg_jax
from npg_jax.api.sweeps import Sweep, planned_study
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.errors import InputError
from npg_jax.report import figures
from npg_jax.run import checkpoints, hosts
from npg_jax.run.jobs import Hardware, Stage, jobs
from npg_jax.run.output import Destination
from npg_jax.run.stopping import looks, stopping_together
from npg_jax.run.worker import Worker
from npg_jax.store.names import WITHIN_CELL
from tests.helpers import OTHERS, PAPER, ROOT, scenarios, write_small

pytestmark = [
    pytest.mark.usefixtures("quick_compiler", "npg"),
    pytest.mark.filterwarnings("ignore:The retailer beat", "ignore:One trial"),
]
STUDY = {
    "horizon": 12,
    "block_size": 256,
    "policies": ["lnpg"],
    "scenarios": scenarios({name: PAPER[name] for name in ("fig8a", "fig5")}),
    "save_trials": True,
}
TOLERANT = {"trials": 20_000, "tolerance": 0.008}
PARTS = """\
import jax, jax.numpy as jnp, numpy as np, npg_jax

def saved(like):
    read = lambda: np.loadtxt("model.txt").astype(like.dtype)
    return jax.pure_callback(read, jax.ShapeDtypeStruct((), like.dtype), vmap_method="sequential")

def step(params, state, view):
    return state, saved(view.viable_price) + view.random.uniform(0)

def sometimes(params, state, view):
    return state, 3 + jnp.log(view.random.uniform(0) - params.risk)

leader = npg_jax.Leader(lambda params: (), step)
fragile = npg_jax.Leader(lambda params: (), sometimes, {"risk": -1.0})
waste = npg_jax.Metric(lambda round: round.trade.order - round.trade.sales, cumulative=True)
"""


def fresh(**keys):
    return npg_jax.simulate(STUDY, **keys)


def stored(out="o", **keys):
    return npg_jax.simulate(STUDY, out=out, plots=False, **keys)


@pytest.fixture
def played(monkeypatch):
    """The scenario, policy and trials of each cell of every job that is played."""
    play, log = Worker.play, []

    def noting(self, job, start):
        log.extend((cell.scenario, cell.policy, job.trials) for cell in job.cells.values())
        return play(self, job, start)

    monkeypatch.setattr(Worker, "play", noting)
    return log


def ranges(played, scenario="fig8a", policy="lnpg"):
    return [(x.start, x.stop) for *cell, x in played if cell == [scenario, policy]]


def assert_alike(found, expected):
    """Each variable may differ by float32's rounding of its own values, and of a cell's largest."""
    assert found.keys() == expected.keys()
    xr.testing.assert_equal(found["cell_key"], expected["cell_key"])
    for name, values in expected.drop_vars(["cell_key", "failure"], errors="ignore").items():
        largest = abs(values).max([dim for dim in values.dims if dim in WITHIN_CELL])
        is_near = abs(found[name] - values) <= 1e-5 * abs(values) + 2e-7 * largest
        assert (is_near | (found[name].isnull() & values.isnull())).all(), name
    assert found.attrs["quantile_trials"] == expected.attrs["quantile_trials"]


def counts(results):
    return results["trials_played"].isel(policy=0).to_series().to_dict()


def stop_at_save(patch, saves):
    """Save at every segment, and interrupt the run just after that many saves."""
    write, left = checkpoints.SavedCheckpoints._write, iter(range(saves - 1))

    def write_then_stop(self, path, arrays):
        write(self, path, arrays)
        if next(left, None) is None:
            raise KeyboardInterrupt

    patch.setattr(checkpoints.CheckpointTimer, "is_due", lambda self: True)
    patch.setattr(checkpoints.SavedCheckpoints, "_write", write_then_stop)


def after_interruptions(monkeypatch, saves, **keys):
    """Resume a run until it ends. Return its results, and how often it was interrupted."""
    before = Path("o/results.nc").read_bytes() if Path("o").exists() else None
    for interruptions in range(100):
        with monkeypatch.context() as patch:
            stop_at_save(patch, saves)
            try:
                return stored(**keys), interruptions
            except KeyboardInterrupt:
                assert not before or Path("o/results.nc").read_bytes() == before
    raise AssertionError("The run makes no progress.")


# Raising `trials`.


@pytest.mark.parametrize(
    ("before", "after", "quantile_trials", "expected"),
    [
        pytest.param(1, 500, 0, (1, 500), marks=pytest.mark.slow),
        (300, 800, 0, (300, 800)),
        (700, 1700, 500, (700, 1700)),
        (1300, 2300, 1300, (1300, 2300)),
        (500, 1000, 501, (0, 1000)),
    ],
)
def test_a_raise_plays_what_is_new_and_equals_a_fresh_run(
    before, after, quantile_trials, expected, played, capsys
):
    stored(trials=before, quantile_trials=quantile_trials)
    played.clear()
    raised = stored(trials=after, quantile_trials=quantile_trials)
    assert ranges(played) == [expected]
    assert ("Replaying 500 trials of 2 cells" in capsys.readouterr().err) == (expected[0] == 0)
    assert_alike(raised, fresh(trials=after, quantile_trials=quantile_trials))
    xr.testing.assert_equal(npg_jax.load_results("o"), raised)


def test_added_quartiles_replay_only_their_own_trials(played):
    stored(trials=1000, quantile_trials=0)
    played.clear()
    raised = stored(trials=2000, quantile_trials=500)
    assert ranges(played) == [(1000, 2000), (0, 500)]
    assert_alike(raised, fresh(trials=2000, quantile_trials=500))


def test_the_command_raises_its_own_folder_and_lowers_only_if_told(npg):
    command = ["sweep", write_small(), "--no-plots", "--set", "quantile_trials=0"]
    npg(*command)
    status, table, messages = npg(*command, "--set", "trials=128")
    assert (status, "over 128 trials" in table) == (0, True)
    assert "Playing 1 cell of 64 new trials" in messages
    assert [path.name for path in Path("results").iterdir()] == ["small"]
    status, _, message = npg(*command, "--out", "results/small")
    assert (status, "trials was 128 and is now 64" in message) == (2, True)
    status, _, message = npg(*command, "--out=results/small", "--set=trials=200", "--set=seed=1")
    assert (status, "seed was 0" in message, "trials" in message) == (2, True, False)
    assert "over 64 trials" in npg(*command, "--out", "results/small", "--overwrite")[1]


def test_an_interrupted_raise_equals_an_undisturbed_one(monkeypatch):
    keys = {"quantile_trials": 500, "horizon": 40}
    stored(trials=500, **keys)
    shutil.copytree("o", "undisturbed")
    resumed, interruptions = after_interruptions(monkeypatch, 1, trials=1000, **keys)
    assert interruptions >= 2
    xr.testing.assert_equal(resumed, stored("undisturbed", trials=1000, **keys))


def test_the_finished_cells_of_a_stopped_run_are_raised_too(monkeypatch, played):
    with monkeypatch.context() as patch:
        stop_at_save(patch, 1)
        with pytest.raises(KeyboardInterrupt):
            stored(trials=500, quantile_trials=0)
    played.clear()
    raised = stored(trials=1000, quantile_trials=0)
    assert ranges(played) == [(500, 1000)]
    assert_alike(raised, fresh(trials=1000, quantile_trials=0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Trials were lost")
@pytest.mark.usefixtures("unoptimised")
def test_a_raise_with_a_new_policy_lost_trials_and_no_saved_trials(played):
    keys = {"scenarios": scenarios(OTHERS | PAPER), "horizon": 60, "quantile_trials": 0}
    keys |= {"save_trials": False, "grid": {"sigma": [3, 12]}}
    stored(trials=500, **keys)
    played.clear()
    raised = stored(trials=1000, policies=["unequal", "lnpg"], **keys)
    assert ranges(played, "noisy") == [(500, 1000)] * 2
    assert ranges(played, "noisy", "unequal") == [(0, 1000)] * 2
    assert raised["lost_share"].max() > 0 < raised["above_choke_share"].max()
    assert_alike(raised, fresh(trials=1000, policies=["unequal", "lnpg"], **keys))


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_users_replaced_model_is_not_mixed_with_new_trials(played):
    Path("mine.py").write_text(PARTS)
    Path("model.txt").write_text("3")
    keys = {"policies": [{"name": "mine", "leader": "mine.py:leader"}], "quantile_trials": 0}
    keys |= {"extra_metrics": {"waste": "mine.py:waste"}, "scenarios": STUDY["scenarios"][:1]}
    keys |= {"horizon": 30, "block_size": 16}
    stored(trials=16, **keys)
    raised = stored(trials=32, **keys)
    assert ranges(played, policy="mine") == [(0, 16), (16, 32)]
    assert_alike(raised, fresh(trials=32, **keys))
    Path("model.txt").write_text("4")
    with pytest.raises(InputError, match="mine or waste has changed, or something that it reads"):
        stored(trials=48, **keys)
    assert_alike(stored(trials=48, overwrite=True, **keys), fresh(trials=48, **keys))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These cells failed")
@pytest.mark.usefixtures("unoptimised")
def test_cells_that_fail_early_or_late_neither_spoil_a_raise_nor_hold_a_scenario_back(played):
    Path("mine.py").write_text(PARTS)
    keys = {"policies": [{"name": "mine", "leader": "mine.py:fragile"}], "quantile_trials": 0}
    keys |= {"grid": {"risk": [-1, 3e-4, 0.05]}, "scenarios": STUDY["scenarios"][:1], "horizon": 40}
    assert (stored(trials=16, **keys)["failure"] != "").values.tolist() == [[[False, False, True]]]
    played.clear()
    raised, expected = stored(trials=500, overwrite=True, **keys), fresh(trials=500, **keys)
    assert ranges(played, policy="mine")[:3] == [(16, 500), (16, 500), (0, 500)]
    assert (raised["failure"] != "").values.tolist() == [[[False, True, True]]]
    assert_alike(raised, expected)
    stopped = stored(trials=20_000, tolerance=0.2, **keys)
    assert (stopped["trials_played"] == 1000).all()
    assert npg_jax.rank(stopped)["mean"].notna().sum() == 1


FRAGILE = """\
{trials: 16, horizon: 40, block_size: 256, quantile_trials: 0, metrics: [leader_regret],
 policies: [lnpg, {name: mine, leader: "mine.py:fragile", risk: 3e-4}],
 scenarios: [{name: a, theta0: 73, theta1: 7, sigma: 3.2, kappa: 1}]}
"""


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_raise_that_fails_keeps_the_stored_numbers_and_names_a_trial(npg, played):
    Path("mine.py").write_text(PARTS)
    Path("c.yaml").write_text(FRAGILE)
    sweep, more = ["sweep", "c.yaml", "--out=o", "--no-plots"], "--set=trials=500"
    _, table, _ = npg(*sweep)
    before = {path: path.read_bytes() for path in Path("o").glob("*.*") if path.is_file()}
    status, _, message = npg(*sweep, more)
    assert (status, "stored results are left as they were" in message) == (2, True)
    assert {path: path.read_bytes() for path in before} == before
    played.clear()
    assert npg(*sweep)[:2] == (0, table)
    assert npg(*sweep, more)[2].splitlines()[-1] == message.splitlines()[-1]
    assert not played  # The trials that the raise had finished are still there.

    assert "are the checkpoints of a run that stopped" in npg(*sweep, "--set=trials=100")[2]

    *flags, trial = re.search(r"`(--scenario .*)`", message)[1].split()
    status, rounds, message = npg("trace", "c.yaml", more, *flags, trial)
    prices = pd.read_csv(io.StringIO(rounds), index_col="round")["wholesale_price"]
    assert prices.isna().tolist() == [False] * (len(prices) - 1) + [True]
    assert (status, f"in round {len(prices)} of trial {trial}" in message) == (2, True)

    status, _, message = npg(*sweep, more, "--overwrite")
    assert (status, "1 cell failed" in message) == (2, True)
    assert npg_jax.load_results("o")["leader_regret"].isnull().any()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_new_metric_that_fails_keeps_the_stored_numbers():
    before = stored(trials=16)
    undefined = {"ratio": npg_jax.Metric(lambda round: round.trade.sales / round.trade.order)}
    with pytest.raises(InputError, match=r"Metric 'ratio' gave NaN.* left as they were"):
        stored(trials=16, extra_metrics=undefined)
    xr.testing.assert_equal(npg_jax.load_results("o"), before)
    xr.testing.assert_equal(stored(trials=16), before)


def test_an_interrupted_raise_leaves_the_earlier_config_accepted(monkeypatch, played):
    keys = {"quantile_trials": 0}
    before = stored(trials=500, **keys)
    with monkeypatch.context() as patch:
        stop_at_save(patch, 1)
        with pytest.raises(KeyboardInterrupt):
            stored(trials=1000, **keys)
    played.clear()
    xr.testing.assert_equal(stored(trials=500, **keys), before)
    xr.testing.assert_equal(stored(trials=500, block_size=128, **keys), before)
    with pytest.raises(InputError, match="trials was 1000 and is now 700"):
        stored(trials=700, **keys)
    assert not played
    raised = stored(trials=1000, **keys)
    assert not ranges(played)  # The stopped run had finished that cell.
    assert_alike(raised, fresh(trials=1000, **keys))


# Stopping at a tolerance.


def relative_errors(regrets):
    low, high = stats.t.interval(0.95, regrets.shape[-1] - 1, scale=stats.sem(regrets, axis=-1))
    return (high - low) / 2 / abs(regrets.mean(-1))


def test_each_scenario_stops_at_its_first_precise_look_and_equals_a_plain_run(played):
    results = fresh(**TOLERANT)
    assert counts(results) == {"fig8a": 1000, "fig5": 4000}
    assert ranges(played) == [(0, 1000)]
    assert ranges(played, "fig5") == [(0, 1000), (1000, 2000), (2000, 4000), (0, 4000)]
    finals = results["final_leader_regret"].sel(scenario="fig5").values
    assert relative_errors(finals) <= TOLERANT["tolerance"] < relative_errors(finals[:, :2000])
    for name, trials in counts(results).items():
        plain, found = (x.sel(scenario=[name]) for x in (fresh(trials=trials), results))
        cut = found.drop_vars("trials_played").isel(trial=slice(trials))
        xr.testing.assert_allclose(cut, plain, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("save_trials", [False, True])
def test_policies_and_grid_points_stop_together_and_are_compared_on_their_own_trials(save_trials):
    keys = {"policies": ["oracle", "lnpg", "ucb"], "grid": {"kappa": [1, 3]}}
    results = npg_jax.simulate(STUDY, **TOLERANT, **keys, save_trials=save_trials, out="o")
    trials = results["trials_played"].to_series().groupby("scenario").unique().map(list).to_dict()
    (few,), (many,) = sorted(trials.values())
    assert few < many
    ranked = npg_jax.rank(results)
    for name, (count,) in trials.items():
        expected = npg_jax.rank(fresh(trials=count, save_trials=save_trials, **keys))
        expected = expected[expected["scenario"] == name].assign(trials_played=count)
        pd.testing.assert_frame_equal(ranked[ranked["scenario"] == name], expected, rtol=1e-4)
        assert f"over {count:,} trials" in npg_jax.table(results.sel(scenario=name), format="latex")
    assert f"{few:,} to {many:,} trials" in Path("o/report.html").read_text()
    for name in ("summary.csv", "ranking.csv"):
        table = pd.read_csv(Path("o", name))
        assert (set(table["trials_played"]), table.isna().sum().sum()) == ({few, many}, 0)
    with pytest.raises(InputError, match="Keep trials_played"):
        npg_jax.rank(results.drop_vars("trials_played"))


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_oracle_stops_at_the_first_look_in_any_market():
    markets = PAPER | OTHERS
    markets["tiny"] = {"theta0": 0.02, "theta1": 0.004, "sigma": 0.002, "kappa": 0.0005}
    markets["huge"] = {"theta0": 1e6, "theta1": 5e5, "sigma": 3e4, "kappa": 1e4}
    markets["costly"] = PAPER["fig8a"] | {"cost": 8, "salvage": 1}
    heat = {"name": "heat", "kind": "normal", "mean": 15, "sd": 6, "effect": 0.5}
    markets["heat"] = PAPER["fig8a"] | {"features": [heat]}
    keys = {"policies": ["oracle"], "grid_points": "continuous", "horizon": 100}
    results = fresh(scenarios=scenarios(markets), trials=4000, tolerance=0.001, **keys)
    assert set(counts(results).values()) == {1000}


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_trials_that_are_all_equal_are_not_called_precise_without_a_warning():
    def step(params, gave_up, view):
        gave_up = jnp.where(view.turn == 1, view.random.uniform() < params.chance, gave_up)
        return gave_up, jnp.where(gave_up, 50.0, 4.6)

    rare = {"name": "rare", "base": "oracle"}
    rare["leader"] = npg_jax.Leader(lambda params: False, step, {"chance": 0.0})
    keys = {"scenarios": STUDY["scenarios"][:1], "metrics": ["leader_regret"], "quantile_trials": 0}
    keys |= {"policies": [rare], "grid": {"chance": [1e-7, 0.5]}, "trials": 4000, "tolerance": 0.1}
    with pytest.warns(UserWarning, match=r"same leader_regret in fig8a/rare/chance=1e-07, so the"):
        results = fresh(**keys)
    errors = results["leader_regret"].sel(statistic="stderr", round=12).values.ravel()
    assert errors[0] == 0 < errors[1]


def test_a_ceiling_that_comes_first_is_warned_of_and_can_be_raised(played):
    keys = {"tolerance": 0.008, "quantile_trials": 0}
    with pytest.warns(UserWarning, match=r"ceiling of 1,500 trials came before .* fig5/lnpg \(±"):
        assert counts(stored(trials=1500, **keys)) == {"fig8a": 1000, "fig5": 1500}
    played.clear()
    raised = stored(trials=20_000, **keys)
    assert (ranges(played), ranges(played, "fig5")) == ([], [(1500, 2000), (2000, 4000)])
    assert_alike(raised, fresh(trials=20_000, **keys))
    with pytest.warns(UserWarning, match="ceiling of 1 trial came before"):
        fresh(trials=1, **keys)


@pytest.mark.slow
def test_a_folder_goes_on_to_a_tighter_tolerance_and_keeps_its_trials_under_a_looser(played):
    keys = {"trials": 8000, "quantile_trials": 1000}
    assert counts(stored(tolerance=0.1, **keys)) == {"fig8a": 1000, "fig5": 1000}
    tight = stored(tolerance=0.008, **keys)
    assert ranges(played, "fig5") == [(0, 1000), (1000, 2000), (2000, 4000)]
    played.clear()
    written = Path("o/results.nc").stat().st_mtime_ns
    xr.testing.assert_identical(stored(tolerance=0.008, **keys), tight)
    assert Path("o/results.nc").stat().st_mtime_ns == written
    xr.testing.assert_equal(stored(tolerance=0.1, **keys), tight)
    with pytest.raises(InputError, match="trials was 8000 and is now 2000"):
        stored(**keys | {"trials": 2000})
    assert not played
    plain = stored(**keys | {"trials": 4000})
    assert (ranges(played), ranges(played, "fig5")) == ([(1000, 4000)], [])
    assert_alike(plain, fresh(**keys | {"trials": 4000}))
    xr.testing.assert_equal(tight, fresh(tolerance=0.008, **keys))


def test_interruptions_change_neither_the_trials_played_nor_a_digit(monkeypatch):
    resumed, interruptions = after_interruptions(monkeypatch, 1, **TOLERANT)
    assert interruptions >= 3
    xr.testing.assert_equal(resumed, fresh(**TOLERANT))


def test_the_looks_of_a_stopped_run_are_protected(monkeypatch):
    with monkeypatch.context() as patch:
        stop_at_save(patch, 2)
        with pytest.raises(KeyboardInterrupt):
            stored(**TOLERANT)
    with pytest.raises(InputError, match="seed was 0"):
        stored(seed=1, **TOLERANT)


@pytest.mark.parametrize("kind", ["cpu", "gpu"])
def test_every_look_plays_with_the_same_compiled_code(kind):
    study = plan(load("paper", keys={"trials": 10**6, "tolerance": 0.01}))
    counts, shapes = looks(10**6, 0.01), set()
    for start, stop in [*itertools.pairwise([0, *counts]), (0, 4000)]:
        stage = Stage(start, stop, stop, ranked=0)
        for job in jobs(study, study.keys_at(stop), Hardware(2, kind), stage):
            shapes.add((job.effort, job.layout.width, job.layout.devices, job.layout.device_rows))
    assert len(shapes) == 1


def test_scenarios_that_share_a_cell_stop_together():
    curve = f"{ROOT}/tests/released/be693fd/parts.py:curve"  # Its cells' keys name their scenario.
    markets = {"one": PAPER["fig8a"], "other": PAPER["fig8b"], "twin": PAPER["fig8a"]}
    keys = {"scenarios": scenarios(markets), "grid": {"demand": ["linear", curve]}, "trials": 2}
    study = plan(load(STUDY | keys), checks_markets=False)
    found = [(x.names, len(x.keys)) for x in stopping_together(study)]
    assert found == [(("one", "twin"), 3), (("other",), 2)]


@pytest.mark.slow
def test_two_hosts_raise_a_folder_and_stop_as_one_does(played):
    stored(trials=500, quantile_trials=500)
    keys = TOLERANT | {"quantile_trials": 500}
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as pool:
        cluster = hosts.Cluster("127.0.0.1", server.getsockname()[1], 2, 1, None, join_timeout=5)
        other, links = hosts.connect(cluster), hosts.accept(cluster, server)
        with planned_study(STUDY, keys, "cpu") as (study, devices):
            helping = pool.submit(hosts.play_assigned_jobs, other, study, devices, cluster)
            try:
                sweep = Sweep(study, devices, hosts.Coordinator(study, devices, links))
                results, _ = sweep.stored(Destination(Path("o"), False, False), warnings.warn, None)
                helping.result()
            finally:
                for link in (other, *links):
                    link.close()
    assert sum(stop - start for start, stop in ranges(played, "fig5")) == 4000
    assert_alike(results, fresh(**keys))


def test_the_command_prints_the_trials_played(npg):
    command = ["sweep", write_small(), "--no-plots", "--set=trials=1e6", "--set=tolerance=0.1"]
    assert "each cell plays up to 1,000,000 trials" in npg(*command, "--dry-run")[1]
    status, table, messages = npg(*command, "--set=block_size=256")
    assert (status, "over 1,000 trials" in table) == (0, True)
    assert "Within ±10% after 1,000 trials: a." in messages


@pytest.mark.parametrize("value", ["0", "-0.1", "1", "5", "1%", "true", ".nan", "[0.1]"])
def test_a_bad_tolerance_is_refused(npg, value):
    status, _, message = npg("sweep", write_small(), "--set", f"tolerance={value}")
    assert (status, "must be above 0 and below 1, such as 0.01" in message) == (2, True)


def test_a_tolerance_needs_the_leaders_regret():
    with pytest.raises(InputError, match=r"tolerance.* judges leader_regret"):
        fresh(metrics=["order"], **TOLERANT)


@pytest.mark.slow
def test_intervals_after_stopping_cover_the_true_mean_in_about_95_percent_of_seeds():
    keys = {"scenarios": STUDY["scenarios"][1:], "metrics": ["leader_regret"], "quantile_trials": 0}
    keys |= {"save_trials": False}
    truth = fresh(trials=512_000, seed=10**6, **keys)["leader_regret"].isel(round=-1)[0, 0, 0]
    covered, trials = 0, set()
    for seed in range(200):
        results = fresh(seed=seed, trials=20_000, tolerance=0.0094, **keys)
        mean, stderr = results["leader_regret"].isel(round=-1).values.ravel()
        covered += abs(mean - truth.item()) <= 1.96 * stderr
        trials.add(results["trials_played"].item())
    assert len(trials) > 1  # The count depends on what was seen, which is what could bias it.
    low, high = stats.binom.interval(0.99, 200, 0.95)
    assert low <= covered <= high


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_metric_may_still_be_called_trials_played_without_a_tolerance(tmp_path):
    keys = {"trials": 16, "horizon": 10, "policies": ["lnpg"], "plots": False}
    keys["extra_metrics"] = {"trials_played": npg_jax.Metric(lambda round: round.trade.order)}
    first, again = (npg_jax.simulate("paper", **keys, out=tmp_path) for _ in range(2))
    assert again["trials_played"].equals(first["order"])
    assert "trials_played" not in npg_jax.rank(again)
    with pytest.raises(InputError, match="tolerance: stores trials_played"):
        npg_jax.simulate("paper", **keys, tolerance=0.1)


@pytest.mark.slow
def test_the_figures_and_the_report_say_how_many_trials_they_show(tmp_path):
    keys = {"trials": 2000, "horizon": 20, "tolerance": 0.01, "quantile_trials": 500}
    with pytest.warns(UserWarning, match="ceiling"):
        results = npg_jax.simulate("paper", **keys, policies=["lnpg"], out=tmp_path)
    titles = figures.titles(results)
    assert (titles["fig5"][-12:], titles["fig8a"][-12:]) == ("2,000 trials", "1,000 trials")
    page = (tmp_path / "report.html").read_text()
    for phrase in ("within ±1%, or for at most 2,000 trials", "first 500 trials", "No α is shown"):
        assert phrase in page
