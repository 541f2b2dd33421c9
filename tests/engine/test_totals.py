"""The chain's metrics, the warm-up and the length of the opening, against traced trials."""

import numpy as np
import pandas as pd
import pytest

import npg_jax
from tests.helpers import PAPER, normals, scenarios

pytestmark = pytest.mark.usefixtures("quick_compiler", "unoptimised")
slow = pytest.mark.slow
MARKET = PAPER["fig8c"] | {"cost": 1, "buyback": 0.4}
TOTALS = ["leader_regret", "leader_profit", "chain_profit", "efficiency", "fill_rate"]
KEYS = {"trials": 4, "horizon": 40, "save_trials": True, "policies": ["cvp"]}
KEYS |= {"metrics": [*TOTALS, "leader_reward", "follower_reward"]}
LOGS = {"demand": "exponential", "theta0": 4, "theta1": 0.25, "sigma": 0.3, "kappa": 0.05}
LOGIT = {"demand": "logit", "theta0": 80, "theta1": 1, "midpoint": 5, "sigma": 3, "kappa": 0.1}


def integrated_profits(market, rounds):
    """Each round's market is solved on its own, in float64."""
    keys = {k: x for k, x in market.items() if k not in ("kappa", "features", "drift", "observe")}
    levels = rounds.get("theta0_true", market["theta0"])
    if "features" in market:
        levels = levels + market["features"][0]["effect"] * rounds["feature_x0"]
    levels = pd.Series(levels, rounds.index)
    solved = {
        x: npg_jax.equilibrium(**keys | {"theta0": x})["integrated_profit"] for x in {*levels}
    }
    return levels.map(solved)


@pytest.mark.parametrize(
    ("market", "warmup"),
    [
        (MARKET, 10),
        pytest.param(MARKET | {"observe": "sales", "shortage": 1}, 0, marks=slow),
        pytest.param(
            MARKET | {"drift": [{"kind": "jump", "at": 20, "theta0": 1.3}]}, 10, marks=slow
        ),
        pytest.param(PAPER["fig8a"] | {"theta0": {"uniform": [60, 90]}}, 0, marks=slow),
        pytest.param(
            LOGS | {"revenue_share": 0.3, "cost": 1, "features": normals(0.2)}, 30, marks=slow
        ),
        pytest.param(MARKET | {"fixed_price": 5, "features": normals(2)}, 30, marks=slow),
        pytest.param(LOGIT | {"revenue_share": 0.3}, 10, marks=slow),
    ],
)
def test_each_trials_totals_are_the_sums_of_its_rounds_after_the_warmup(market, warmup):
    keys = KEYS | {"scenarios": scenarios({"a": market}), "warmup": warmup}
    results = npg_jax.simulate(keys).squeeze()
    traces = [npg_jax.trace(keys, trial=trial) for trial in range(4)]
    counted = traces[2][traces[2]["round"] > warmup]
    chain = (counted["leader_reward"] + counted["follower_reward"]).sum()
    demand = counted["demand"].clip(lower=0)
    expected = {
        "leader_profit": counted["leader_reward"].sum(),
        "chain_profit": chain,
        "efficiency": chain / integrated_profits(market, counted).sum(),
        "fill_rate": np.minimum(demand, counted["order"]).sum() / demand.sum(),
    }
    assert {x: results[f"final_{x}"][2].item() for x in expected} == pytest.approx(
        expected, rel=1e-4
    )
    ratios = results["final_efficiency"].values
    assert results["efficiency"][1, -1] == pytest.approx(ratios.std(ddof=1) / 2, rel=1e-3)
    assert (results[TOTALS].sel(round=slice(warmup)).to_dataarray() == 0).all()
    lengths = np.array([rounds["opening"].sum() for rounds in traces])
    assert results["opening_rounds"] == pytest.approx(lengths.mean())
    assert results["opening_share"] == pytest.approx(
        (lengths - warmup).clip(0).mean() / (40 - warmup)
    )


def test_a_warmup_changes_no_play_and_is_named_in_tables_and_figures(npg):
    keys = KEYS | {"scenarios": scenarios({"a": MARKET})}
    with pytest.warns(UserWarning, match="The opening takes this share .*: a/cvp"):
        whole = npg_jax.simulate(keys)
    with pytest.warns(UserWarning, match="The opening counts towards chain_profit"):
        assert "opening rounds" in npg_jax.table(whole, "chain_profit")
    later = npg_jax.simulate(keys, warmup=10, out="o", plots=False)
    assert "opening" not in later.attrs["warnings"]
    np.testing.assert_array_equal(later["leader_reward"], whole["leader_reward"])
    regrets = whole["leader_regret"].sel(statistic="mean").squeeze()
    added = regrets.sel(round=40) - regrets.sel(round=10)
    assert later["leader_regret"][..., 0, -1].item() == pytest.approx(added.item(), rel=1e-4)
    for format in ("latex", "markdown", "csv"):
        _, output, notes = npg("table", "o", "--metric=chain_profit", f"--format={format}")
        assert ("rounds 11 to 40" in output + notes, "Warning" in notes) == (True, False)
    assert "from round 11" in npg_jax.plot(later, "chain_profit").axes[0].get_ylabel()
    with pytest.raises(npg_jax.InputError, match="warmup was 10 and is now unset"):
        npg_jax.simulate(keys, out="o")
    with pytest.raises(npg_jax.InputError, match="warmup: leaves no round"):
        npg_jax.simulate(keys, warmup=40)


@slow
def test_the_oracle_has_the_efficiency_of_the_equilibrium_and_its_mean_profit_survives_a_warmup():
    moving = MARKET | {"drift": [{"kind": "jump", "at": 5, "theta0": 1.5}]}
    keys = {"trials": 500, "horizon": 100, "warmup": 50, "policies": ["oracle"]}
    results = npg_jax.simulate(keys, scenarios=scenarios({"a": moving}), metrics=TOTALS).squeeze()
    solved = npg_jax.equilibrium(60, 5, 5.8, cost=1, buyback=0.4)
    mean, error = results["efficiency"][:2, -1].values
    assert abs(mean - solved["channel_efficiency"]["riskless"]) < 4 * error < 0.01
    assert results["equilibrium_profit"] == pytest.approx(
        solved["riskless"]["leader_profit"], rel=1e-4
    )
    assert (results["opening_rounds"], results["lost_share"]) == (0, 0)


@slow
def test_a_users_metrics_and_options_keep_the_new_names():
    leader = npg_jax.Leader(
        lambda p: (), lambda p, s, view: (s, p.opening_rounds), {"opening_rounds": 1.0}
    )
    own = {name: npg_jax.Metric(lambda round: 7.0) for name in ("opening_share", "efficiency")}
    results = npg_jax.simulate(
        KEYS | {"policies": [{"name": "mine", "leader": leader}], "metrics": None},
        scenarios=scenarios({"a": PAPER["fig8a"]}),
        grid={"opening_rounds": [2, 3]},
        extra_metrics=own,
    )
    last = results.sel(round=40, statistic="mean").squeeze()
    assert last["wholesale_price"].values.tolist() == [2, 3]
    assert (last[list(own)].to_dataarray() == 7).all()
    assert "opening rounds" not in npg_jax.table(results.sel(round=40))
