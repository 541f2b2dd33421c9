"""`npg tune` and `npg_jax.tune`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import npg_jax
from npg_jax.api import tuning
from npg_jax.config.schema import load
from npg_jax.config.tuning import all_candidates
from tests.helpers import OTHERS, PAPER, ROOT, SMALL, scenarios

pytestmark = pytest.mark.usefixtures("quick_compiler", "unoptimised")
KAPPAS = [0.0, 0.1, 0.5, 2.0]
KEYS = {
    "trials": 64,
    "horizon": 60,
    "scenarios": scenarios({"a": PAPER["fig5"], "b": OTHERS["noisy"]}),
}


def write(policies):
    Path("c.yaml").write_text(SMALL.replace("[lnpg]", policies))
    return "c.yaml"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("metric", "sign"), [("leader_regret", 1), ("leader_profit", -1)])
def test_the_best_mean_rank_wins_and_is_played_with_a_fresh_seed(metric, sign):
    keys = KEYS | {"metrics": ["leader_regret", "leader_profit"]}
    swept = npg_jax.simulate(keys, policies=["lnpg"], grid={"kappa": KAPPAS})
    losses = sign * swept[metric].sel(policy="lnpg", statistic="mean", round=60).to_pandas()
    best = min(KAPPAS, key=lambda k: (losses.rank(axis=1)[k].mean(), losses[k].mean()))
    results = npg_jax.tune(
        keys, policies=[{"name": "lnpg", "tune": {"kappa": KAPPAS}}], metric=metric
    )
    assert json.loads(results.attrs["tuned"]) == {"lnpg": {"kappa": best}}
    fresh = npg_jax.simulate(keys, policies=[{"name": "lnpg", "kappa": best}], seed=1)
    xr.testing.assert_equal(results, fresh)
    assert not np.isin(results[metric][..., 0, -1], swept[metric][..., 0, -1]).any()


def choose(means, values=(1, 2, 3)):
    """The choice among values of kappa that have these means by scenario, and the warnings."""
    policies = [{"name": "lnpg", "tune": {"kappa": list(values)}}]
    (candidates,) = all_candidates(load(KEYS | {"policies": policies}))
    dims = ("scenario", "kappa", "statistic", "round")
    failures = np.where(np.isnan(means), "NaN.", "")
    results = xr.Dataset(
        {
            "leader_regret": (dims, np.array(means)[..., None, None]),
            "failure": (dims[:2], failures),
        },
        {"statistic": ["mean"]},
    )
    warned = []
    return tuning._best(results, candidates, "leader_regret", warned.append)["kappa"], " ".join(
        warned
    )


def test_a_market_in_large_units_does_not_outvote_two_others():
    assert choose([[100, 900, 950], [3, 1, 2], [3, 1, 2]]) == (2, "")


def test_an_edge_is_warned_of_unless_the_option_ends_there():
    assert "edge of its range, with kappa = 3" in choose([[3, 2, 1]])[1]
    assert "edge of its range, with kappa = 1" in choose([[1, 2, 3]])[1]
    assert choose([[1, 2, 3]], values=(0, 1, 2)) == (0, "")
    assert "have the same leader_regret" in choose([[1, 1, 1]])[1]


def test_a_candidate_that_fails_anywhere_cannot_win():
    chosen, warned = choose([[1, 5, 6], [np.nan, 5, 6]])
    assert (chosen, "1 candidate of lnpg failed" in warned) == (2, True)
    with pytest.raises(npg_jax.InputError, match="Every candidate of lnpg failed"):
        choose([[np.nan] * 3])


def test_the_command_resumes_and_leaves_an_ordinary_config(npg):
    config = write("[{name: lnpg, kappa: 9, tune: {kappa: {from: 1, to: 2, points: 3}}}]")
    status, table, messages = npg("tune", config, "--out", "o", "--no-plots")
    assert (status, "leader regret" in table) == (0, True), messages
    assert "Chose kappa = 1 for lnpg" in messages
    assert "Warning: The winner of lnpg lies at the edge" in messages
    assert "Playing 3 cells" in messages
    assert "cell of" not in npg("tune", config, "--out", "o", "--no-plots")[2]
    assert "Reusing 1 finished cell" in npg("sweep", "o/tuned.yaml", "--out", "o", "--no-plots")[2]
    assert npg("sweep", "o/tuned.yaml", "--out", "o", "--no-plots", "--set", "trials=65")[0] == 0
    assert load("o/tuned.yaml").config.seed == 1


@pytest.mark.slow
def test_own_files_are_found_from_the_tuned_config_and_parts_can_be_tuned(npg, monkeypatch):
    shutil.copy(ROOT / "configs/pull_to_centre.py", "mine.py")
    config = write("[{name: track, tune: {follower: ['mine.py:follower', exact]}}]")
    flags = [
        "--metric",
        "follower_profit",
        "--no-plots",
        "--set",
        "extra_metrics.x=mine:excess_order",
    ]
    status, table, messages = npg("tune", config, "--out", "deep/o", *flags)
    assert (status, "Highest follower profit" in table) == (0, True), messages
    assert "../../mine.py:excess_order" in Path("deep/o/tuned.yaml").read_text()
    monkeypatch.chdir("deep")
    assert "Reusing 1 finished cell" in npg("sweep", "o/tuned.yaml", "--out", "o", "--no-plots")[2]
    assert npg("verify", "o", "--run-code")[0] == 0


@pytest.mark.parametrize(
    ("policies", "flags", "message"),
    [
        ("[lnpg]", [], "no policy has anything to tune"),
        ("[{name: lnpg, tune: {}}]", [], "policies[0].tune: is empty"),
        ("[lnpg, {name: ucb, tune: {arm: [2]}}]", [], "line 4: policies[1].tune.arm: is no option"),
        ("[{name: lnpg, tune: {sigma: [1, 2]}}]", [], "tune.sigma: is no option of lnpg"),
        ("[{name: ucb, tune: {arms: [2.5]}}]", [], "tune.arms: must be a whole number"),
        ("[{name: lnpg, tune: {kappa: {from: 1}}}]", [], "tune.kappa: has the keys from"),
        ("[{name: lnpg, tune: {leader: [ucb, ubc]}}]", [], "tune.leader: 'ubc' is unknown"),
        ("[{name: lnpg, tune: {kappa: [1]}}]", ["--set=grid.kappa=[1]"], "swept by `grid` too"),
        (
            "[{name: lnpg, tune: {kappa: [1]}}]",
            ["--metric=order"],
            "a total or a ratio, not 'order'",
        ),
        ("[{name: lnpg, tune: [kappa]}]", [], "policies[0].tune: must be a mapping"),
    ],
)
def test_a_bad_tuning_is_refused_before_any_play(npg, policies, flags, message):
    status, _, errors = npg("tune", write(policies), "--out", "o", *flags)
    assert (status, message in errors, Path("o").exists()) == (2, True, False), errors


def test_a_sweep_refuses_candidates_and_names_the_command(npg):
    status, _, errors = npg("sweep", write("[{name: lnpg, tune: {kappa: [1, 2]}}]"))
    assert (status, "npg tune CONFIG --out DIR" in errors) == (2, True)


def test_a_users_option_may_be_called_tune():
    leader = npg_jax.Leader(lambda p: (), lambda p, s, view: (s, p.tune), {"tune": 1.0})
    game = npg_jax.make_game({"name": "mine", "leader": leader, "tune": 3}, **PAPER["fig5"])
    assert game.options["tune"] == 3
