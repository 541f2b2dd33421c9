"""How hard a study is compiled, and which studies share compiled code."""

import math

import numpy as np
import pytest

import npg_jax
from npg_jax.agents.policies import POLICIES
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.engine import cache
from npg_jax.engine.compiling import Effort
from npg_jax.run import jobs
from npg_jax.store.earlier_releases import METRICS
from tests.helpers import OTHERS, PAPER, scenarios

ONE = {"scenarios": scenarios({"a": PAPER["fig8a"]}), "policies": ["lnpg"]}
ROUND_DIFFERENTLY = ("track", "cvp", "thompson")
"""In float32, a difference in the last bit moves some of their trials to the next grid price."""


def first_job(config, kind="cpu", devices=2, missing=slice(None), **keys):
    study = plan(load(config, keys=keys))
    return next(jobs.jobs(study, study.keys[missing], jobs.Hardware(devices, kind)))


def code_for(*arguments, **keys):
    job = first_job(*arguments, **keys)
    return job.effort, job.layout.width, job.layout.devices, job.layout.device_rows


def test_the_effort_follows_the_whole_study_and_not_what_is_missing():
    assert first_job("paper", trials=200, horizon=200).effort is Effort.QUICK
    assert first_job("paper", trials=1000).effort is Effort.FULL
    assert first_job(ONE, trials=2, horizon=10**6).effort is Effort.FULL
    assert first_job("paper", trials=1000, missing=slice(1)).effort is Effort.FULL


def test_the_papers_job_has_blocks_that_fit_it():
    assert code_for("paper") == (Effort.FULL, 256, 2, 20)


@pytest.mark.parametrize(("kind", "devices"), [("cpu", 1), ("cpu", 2), ("cpu", 64), ("gpu", 1)])
@pytest.mark.parametrize("horizon", [200, 3000, 30_000])
def test_200_and_300_trials_share_their_code(kind, devices, horizon):
    few, more = (code_for("paper", kind, devices, trials=n, horizon=horizon) for n in (200, 300))
    assert few == more


def test_a_few_shapes_serve_all_sizes():
    counts = np.unique(np.geomspace(1, 10**6, 60).astype(int)).tolist()
    assert len({code_for(ONE, trials=trials, horizon=10)[1:] for trials in counts}) <= 6


def test_going_from_200_trials_to_300_compiles_nothing(monkeypatch):
    npg_jax.simulate(**ONE, trials=200, horizon=20)
    monkeypatch.setattr(cache, "_load_or_compile", None)
    assert npg_jax.simulate(**ONE, trials=300, horizon=20)["leader_regret"].notnull().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The retailer beat his benchmark")
@pytest.mark.parametrize(
    ("policy", "precision"),
    [*((name, "float32") for name in POLICIES), *((name, "float64") for name in ROUND_DIFFERENTLY)],
)
def test_both_efforts_play_the_same_trials(policy, precision, monkeypatch):
    markets = {"a": PAPER["fig5"], "noisy": OTHERS["noisy"], "large": OTHERS["thousands"]}
    keys = {"scenarios": scenarios(markets), "trials": 100, "horizon": 150, "save_trials": True}
    found = []
    for limit in (0, math.inf):
        monkeypatch.setitem(jobs.WORTH_FULL_EFFORT, "cpu", limit)
        found.append(npg_jax.simulate(**keys, policies=[policy], precision=precision))
    full, quick = (x[list(METRICS)].to_dataarray() for x in found)
    gap, rounding = abs(quick - full), 1e-5 * abs(full).max("round")
    if precision == "float64" or policy not in ROUND_DIFFERENTLY:
        assert (gap <= rounding).sel(statistic=["mean", "q25", "median", "q75"]).all()
        return
    # One trial that takes another path moves a quartile by a whole step of the grid, and a mean by
    # up to about its standard error. Unrelated trials would exceed that error in half of the means.
    # Over 20 seeds on each of JAX 0.10 and 0.12, the largest gap was 0.51 standard errors.
    error = full.sel(statistic="stderr", drop=True)
    assert (gap <= rounding + error).sel(statistic="mean").all()
    # Nineteen trials in twenty must end within 0.01 standard deviations of their twins. Unrelated
    # trials would need 2.8, and the same seeds needed at most 0.004.
    full, quick = (x[["final_leader_regret", "final_follower_regret"]] for x in found)
    is_close = (abs(quick - full) <= 0.01 * full.std("trial")).to_dataarray()
    assert (is_close.mean("trial") >= 0.95).all()
