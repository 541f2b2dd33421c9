"""No bad number without a warning."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import npg_jax
from tests.helpers import PAPER, SMALL, scenarios

pytestmark = pytest.mark.usefixtures("quick_compiler", "unoptimised")
NOISY = {"theta0": 18, "theta1": 7, "sigma": 18, "kappa": 3}
FRAGILE = """\
import jax.numpy as jnp
import npg_jax

leader = npg_jax.Leader(lambda p: (), lambda p, s, v: (s, 4 * jnp.sqrt(p.scale)), {"scale": 1.0})
"""


def test_lost_trials_and_rounds_above_the_choke_price_are_counted_and_warned_of():
    keys = {"scenarios": scenarios({"a": NOISY}), "policies": ["lnpg"], "trials": 256}
    with pytest.warns(UserWarning, match="a/lnpg") as caught:
        results = npg_jax.simulate(**keys, horizon=1000, save_trials=True)
    messages = [str(warning.message) for warning in caught]
    assert messages == json.loads(results.attrs["warnings"])
    assert ("opening: careful" in messages[0], "can be negative" in messages[1]) == (True, True)
    assert "censoring" not in messages[0]
    with pytest.warns(UserWarning, match="above the choke|lost"):
        earlier = npg_jax.simulate(**keys, horizon=900, save_trials=True)
    late = (results["final_leader_regret"] - earlier["final_leader_regret"]) / 100
    lost = (late > results["equilibrium_profit"] / 4).mean().item()
    assert 0.2 < lost == results["lost_share"].item()
    assert 0.005 < results["above_choke_share"].item() < lost


def test_a_short_run_raises_no_alarm():
    keys = {"scenarios": scenarios({"a": PAPER["fig8a"]}), "policies": ["lnpg"], "trials": 64}
    assert npg_jax.simulate(**keys, horizon=5)["lost_share"].item() == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"theta1": 7000, "price_max": 0.05, "kappa": 1000}, "by 294% in round 100.*kappa: 2e"),
        ({"demand": "exponential", "theta0": 3, "theta1": 0.2, "sigma": 0.1}, "without bound"),
        ({"theta1": 7e5, "price_max": 5e-4}, "default ridge flattens"),
        ({"grid_points": 20}, "Raise grid_points"),
    ],
)
def test_settings_that_will_disappoint(keys, message):
    with pytest.warns(UserWarning, match=message):
        npg_jax.make_game(**PAPER["fig8a"] | keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "grid", ["{scale: [1, -1]}", "{scale: [1, -1], kappa: [1, 2]}", "{scale: [-1]}"]
)
def test_a_failed_cell_is_marked_and_the_rest_are_stored(npg, grid):
    Path("mine.py").write_text(FRAGILE)
    policies = "[lnpg, {name: mine, leader: mine.py:leader}]"
    Path("c.yaml").write_text(
        SMALL.replace("[lnpg]", policies) + f"save_trials: true\ngrid: {grid}\n"
    )
    for _ in range(2):
        status, table, messages = npg("sweep", "c.yaml", "--out", "o")
        assert (status, "failed" in table, "nan" in table) == (2, True, False)
        assert "Policy 'mine' gave NaN" in messages
        assert "step of its leader" in messages
    results = npg_jax.load_results("o")
    has_failed = (results["policy"] == "mine") & (results["scale"] == -1)
    assert (results["order"].isnull() == has_failed).all()
    assert ((results["failure"] != "") == has_failed).all()
    for name in ("summary.csv", "ranking.csv"):
        rows = pd.read_csv(f"o/{name}")
        assert rows["failure"].notna().any()
        assert (rows["failure"].notna() == rows["mean"].isna()).all()
    assert "These cells failed" in Path("o/report.html").read_text()


def test_an_overflow_is_blamed_on_the_precision_and_spares_the_other_cells():
    huge = {"theta0": 1e12, "theta1": 1e4, "sigma": 1e11, "kappa": 1, "price_max": 1e9}
    markets = scenarios({"huge": huge, "plain": PAPER["fig8a"]})
    with pytest.warns(UserWarning, match="huge/lnpg.*too large to square in float32"):
        results = npg_jax.simulate(scenarios=markets, policies=["lnpg"], trials=64, horizon=60)
    assert np.isfinite(results["order"]).all(["statistic", "round"]).values.ravel().tolist() == [
        0,
        1,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "is_named"),
    [
        ({"censoring": ["tobit", "ignore"], "observe": ["sales"]}, True),
        ({"censoring": ["ignore"], "observe": ["demand"]}, False),
    ],
)
def test_ignored_censoring_is_named_by_what_the_lost_cells_played(grid, is_named):
    keys = {"scenarios": scenarios({"a": NOISY}), "policies": ["lnpg"], "grid": grid}
    with pytest.warns(UserWarning, match="lost|above the choke|does nothing") as caught:
        npg_jax.simulate(**keys, trials=64, horizon=600)
    (lost,) = (str(w.message) for w in caught if "Trials were lost" in str(w.message))
    assert ("`censoring: ignore`" in lost) == is_named
