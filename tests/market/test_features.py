import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import npg_jax
from npg_jax import InputError, Metric
from tests.helpers import PAPER, SMALL, normals, play, scenarios, slope

pytestmark = pytest.mark.usefixtures("quick_compiler")
MARKET = PAPER["fig8a"]
AWKWARD = [
    {"name": "holiday", "kind": "bernoulli", "share": 0.02, "effect": 25},
    {"name": "season", "kind": "sine", "period": 365, "effect": 12},
    {"name": "visitors", "kind": "normal", "mean": 3000, "sd": 400, "effect": 0.015},
]
TABLE = """\
    features:
      - {name: heat, kind: table, file: days.csv, column: heat, effect: 2}
      - {name: rain, kind: table, file: days.csv, column: rain, effect: -3}
      - {name: fair, kind: bernoulli, share: 0.3, effect: 5}
      - {name: week, kind: sine, period: 7, effect: 4}
"""


@pytest.mark.slow
def test_awkward_features_are_learnt():
    policies = ["lnpg", {"name": "lnpg", "label": "blind", "use_features": False}]
    markets = scenarios({"a": MARKET | {"theta0": 28, "features": AWKWARD}})
    results = npg_jax.simulate(scenarios=markets, policies=policies, trials=128, horizon=10_000)
    seeing, blind = slope(results, "leader_regret", 9000, 10_000).values.ravel()
    assert seeing < blind / 10


@pytest.mark.slow
def test_twins_and_constants_give_sound_play(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n1,0.1\n2,0.1\n4,0.1\n")
    column = {"kind": "table", "file": str(tmp_path / "t.csv"), "effect": 3}
    features = [column | {"name": n, "column": c} for n, c in zip("xyz", "aab", strict=True)]
    features += [
        {"name": "always", "kind": "bernoulli", "share": 1, "effect": 2},
        *normals(1, sd=0),
    ]
    rounds = play("lnpg", MARKET | {"features": features}, horizon=5000, double=False)
    assert np.diff(rounds["leader_regret"])[-1000:].mean() < 1e-3 * rounds["leader_reward"].mean()


@pytest.mark.slow
def test_a_round_with_no_demand_has_no_regret_and_parts_see_the_features():
    closed = [{"name": "closed", "kind": "bernoulli", "share": 0.3, "effect": -90}]
    leader = (lambda params: (), lambda params, state, view: (state, 4 + view.features[0]))
    metrics = {"closed": Metric(lambda round: round.features[0])}
    keys = MARKET | {"features": closed, "cost": 1, "extra_metrics": metrics}
    rounds = play({"name": "oracle", "leader": leader}, keys)
    assert (rounds["wholesale_price"] == 4 + rounds["closed"]).all()
    assert ((np.diff(rounds["leader_regret"]) == 0) == rounds["closed"][1:]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_table_goes_from_file_to_trace_and_report(npg):
    def sweep():
        return npg("sweep", "c.yaml", "--out", "o", "--set", "grid.features.heat.effect=[0, 2]")

    days = {(10, 1), (20, 0), (25, 0), (12, 2)}
    Path("days.csv").write_text("heat,rain\n" + "".join(f"{h},{r}\n" for h, r in days))
    entry = "".join(f"    {key}: {value}\n" for key, value in MARKET.items())
    Path("c.yaml").write_text(f"{SMALL.partition('  - {')[0]}  - name: a\n{entry}{TABLE}")
    trace = pd.read_csv(io.StringIO(npg("trace", "c.yaml", "--set", "horizon=2000", "--plot")[1]))
    assert set(map(tuple, trace[["feature_heat", "feature_rain"]].round(3).values)) == days
    assert trace["feature_fair"].mean() == pytest.approx(0.3, abs=0.04)
    assert trace["feature_week"].values == pytest.approx(
        np.sin(2 * np.pi * trace["round"] / 7), abs=1e-5
    )
    assert trace.filter(like="effect_").values[-1] == pytest.approx([2, -3, 5, 4], abs=0.6)

    assert sweep()[0] == 0
    profits = npg_jax.load_results("o")["equilibrium_profit"].values.ravel()
    assert profits[1] > 2 * profits[0]
    Path("days.csv").write_text("heat,rain\n1,1\n2,3\n")
    assert "days.csv has changed" in sweep()[2]
    Path("days.csv").unlink()
    assert npg("plot", "o")[0] == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"features": normals(*[1] * 17)}, "17 entries, past the limit of 16"),
        ({"features": "heat"}, "must be a list of mappings"),
        ({"features": normals(1) * 2}, r"features\[1\].name: is used twice"),
        ({"features": normals(1, share=0.5)}, r"features\[0\].share: is no key of this kind"),
        ({"features": normals(1, kind="sine")}, "period: is missing"),
        (
            {"features": normals(1, kind="table", file="gone.csv", column="x")},
            "Cannot read gone.csv",
        ),
        ({"features": normals(80)}, "lift the choke price to 56.14"),
        ({"features": normals(-1, mean=99)}, "theta0: with its features"),
        ({"features": normals(1), "demand": "logit", "midpoint": 3}, "need linear or exponential"),
    ],
)
def test_bad_features_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        npg_jax.make_game(**MARKET | keys)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["normal", "table"])
def test_a_huge_mean_that_theta0_makes_up_for_changes_nothing_in_float32(tmp_path, kind):
    def regrets(mean):
        file = tmp_path / f"{mean}.csv"
        file.write_text("x\n" + "".join(f"{mean + step}\n" for step in (-3, 0, 1, 2)))
        keys = {"mean": mean, "sd": 2} if kind == "normal" else {"file": str(file), "column": "x"}
        features = [{"name": "x", "kind": kind, "effect": 2, **keys}]
        markets = scenarios({"a": MARKET | {"theta0": 73 - 2 * mean, "features": features}})
        results = npg_jax.simulate(scenarios=markets, policies=["lnpg"], trials=16, horizon=100)
        return results["leader_regret"].values

    assert regrets(202403011200) == pytest.approx(regrets(0), rel=1e-5, nan_ok=True)
