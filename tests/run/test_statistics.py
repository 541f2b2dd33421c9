import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import npg_jax
from npg_jax.report.ranking import rank
from npg_jax.run.jobs import (
    LONGEST_SEGMENT,
    SEGMENT_LIMITS,
    Hardware,
    lay_out,
    segments,
)
from npg_jax.store.earlier_releases import METRICS, REGRETS
from npg_jax.store.names import QUANTILE_TRIALS
from npg_jax.store.results import recorded_rounds
from tests.helpers import PAPER, scenarios

pytestmark = pytest.mark.usefixtures("quick_compiler")
ONE = {"scenarios": scenarios({"a": PAPER["fig5"]}), "policies": ["lnpg"], "save_trials": True}


@pytest.mark.parametrize("trials", [2, 333, 45_001])
def test_statistics_are_numpys_of_the_trials(trials):
    results = npg_jax.simulate(**ONE, trials=trials, horizon=30).squeeze()
    for regret in REGRETS:
        finals = results[f"final_{regret}"].values.astype(float)
        quartiles = np.quantile(finals[:QUANTILE_TRIALS], [0.25, 0.5, 0.75])
        expected = [finals.mean(), stats.sem(finals), *quartiles]
        assert results[regret].sel(round=30).values == pytest.approx(expected, rel=2e-5)


@pytest.mark.filterwarnings("ignore:The retailer beat his benchmark")
@pytest.mark.parametrize(("trials", "block_size"), [(600, 64), (5000, 5120)])
def test_each_cells_quartiles_are_numpys_when_cells_share_blocks(trials, block_size):
    keys = {"trials": trials, "horizon": 40, "grid": {"sigma": [0, 1, 9]}, "block_size": block_size}
    results = npg_jax.simulate(**ONE, **keys).squeeze()
    for regret in REGRETS:
        expected = np.quantile(results[f"final_{regret}"].astype(float), [0.25, 0.5, 0.75], axis=1)
        found = results[regret].sel(round=40, statistic=["q25", "median", "q75"]).values
        assert found == pytest.approx(expected.T, rel=1e-6)


def test_what_is_not_asked_for_is_absent_and_the_rest_is_the_same():
    keys = ONE | {"trials": 333, "horizon": 30}
    lean = npg_jax.simulate(**keys, metrics=["leader_regret"], quantile_trials=0)
    assert set(lean.data_vars) == {
        *("leader_regret", "grouped_leader_regret", "final_leader_regret"),
        *("equilibrium_profit", "lost_share", "opening_rounds", "opening_share", "cell_key"),
    }
    full = npg_jax.simulate(**keys).sel(statistic=["mean", "stderr"])
    xr.testing.assert_allclose(lean["leader_regret"], full["leader_regret"], rtol=1e-5)
    few = npg_jax.simulate(**keys, quantile_trials=50).squeeze()
    median = few["leader_regret"].sel(statistic="median", round=30)
    assert median == pytest.approx(np.median(few["final_leader_regret"][:50]))


def test_more_trials_rounds_or_neighbours_leave_a_trial_as_it_was():
    short = npg_jax.simulate(**ONE, trials=333, horizon=30)
    crowded = npg_jax.simulate(
        ONE, scenarios=scenarios({"b": PAPER["fig8a"], "a": PAPER["fig5"]}), trials=700, horizon=30
    )
    xr.testing.assert_allclose(
        short["final_follower_regret"],
        crowded["final_follower_regret"].sel(scenario=["a"], trial=slice(333)),
        rtol=1e-6,
    )
    long = npg_jax.simulate(**ONE, trials=333, horizon=5000)
    xr.testing.assert_equal(short[list(METRICS)], long[list(METRICS)].sel(round=short["round"]))


def test_a_grid_cell_is_the_cell_run_alone():
    grid = {"sigma": {"from": 0, "to": 0.6, "points": 3}, "kappa": [0, 3], "ridge": [1e-6, 1]}
    swept = npg_jax.simulate(**ONE, trials=333, horizon=30, grid=grid)
    alone = npg_jax.simulate(
        ONE, trials=333, horizon=30, **{"scenarios.a.sigma": 0.3, "policies.lnpg.ridge": 1}
    )
    chosen = swept.sel(sigma=0.3, kappa=3, ridge=1, drop=True)
    xr.testing.assert_allclose(chosen[list(METRICS)], alone[list(METRICS)], rtol=1e-5)
    assert (swept["order"].sel(sigma=0, statistic="stderr") == 0).all()


def test_one_trial_of_one_round():
    with pytest.warns(UserWarning, match="no standard error"):
        results = npg_jax.simulate(**ONE, trials=1, horizon=1)
    assert results["retail_price"].values.ravel().tolist() == [50 / 256, 0, *[50 / 256] * 3]


def test_paired_intervals_are_scipys():
    keys = ONE | {"policies": ["lnpg", {"name": "lnpg", "label": "shrunk", "ridge": 1}]}
    saved = npg_jax.simulate(**keys, trials=4500, horizon=100)
    best, other = saved["final_leader_regret"].values[0].astype(float)
    interval = stats.ttest_rel(other, best).confidence_interval()
    last = rank(saved).iloc[-1]
    assert (last.name, last["rank"]) == (("a", "shrunk"), 2)
    assert (last["ci_low"], last["ci_high"]) == pytest.approx(interval, rel=1e-5)
    grouped = rank(saved.drop_vars("final_leader_regret")).iloc[-1]
    assert grouped["ci_high"] - grouped["ci_low"] == pytest.approx(np.diff(interval)[0], rel=0.1)


@given(st.integers(1, 2_000_000), st.sampled_from(list(SEGMENT_LIMITS.values())))
def test_segments_reach_every_recorded_round_once(horizon, limits):
    rounds = recorded_rounds(horizon)
    assert min(horizon, 100) <= len(rounds) <= 450
    assert (rounds[0], rounds[-1]) == (1, horizon)
    reached = []
    for segment in segments(rounds, limits):
        assert segment.end % limits.stride == 0 <= segment.end - segment.stops[-1] < limits.stride
        assert 0 < segment.end - segment.played <= LONGEST_SEGMENT
        reached += segment.stops[: segment.records.stop - segment.records.start].tolist()
    assert reached == rounds.tolist()


@given(
    st.integers(1, 10**7),
    st.integers(1, 5000),
    st.integers(1, 64),
    st.integers(1, 300_000),
    st.integers(1, 9),
    st.sampled_from([None, 1, 64, 256, 4096]),
)
def test_a_layout_holds_every_trial_and_ranks_the_first(
    trials, cells, devices, block_size, hosts, standard
):
    ranked, capacity = min(trials, QUANTILE_TRIALS), Hardware(devices, "cpu", hosts)
    layout = lay_out(trials, ranked, cells, capacity, block_size, standard)
    assert layout.batches * layout.batch_rows * layout.width >= trials
    assert layout.batch_rows * layout.width >= ranked
    assert 1 <= layout.devices <= devices
    assert 1 <= layout.device_rows <= max(block_size // layout.width, 1)
