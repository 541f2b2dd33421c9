"""Controls, instruments and groups, against statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.sandbox.regression.gmm import IV2SLS

import npg_jax
from npg_jax import InputError

pytestmark = pytest.mark.usefixtures("quick_compiler", "unoptimised")
NAMES = {"price": "price", "quantity": "sold"}


def shop(rows=600):
    """The price follows a shock to demand that is not in the table, and the weather at sea."""
    random = np.random.default_rng(0)
    shock, waves, heat, idle = random.normal(size=(4, rows))
    day, price = random.choice(["mon", "sat", "sun"], rows), 8 + 0.5 * shock + waves
    sold = 200 - 10 * price + 4 * heat + 9 * (day == "sat") + 6 * shock + random.normal(0, 2, rows)
    return pd.DataFrame(
        {"price": price, "sold": sold, "waves": waves, "heat": heat, "day": day, "idle": idle}
    )


TABLE, CONTROLS = shop(), ["heat", "day"]
quiet = pytest.mark.filterwarnings("ignore::UserWarning")


@quiet
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("demand", "formula"),
    [("linear", "sold ~ price"), ("isoelastic", "np.log(sold) ~ np.log(price)")],
)
def test_controls(demand, formula, robust):
    found = npg_jax.fit(TABLE, **NAMES, control=CONTROLS, demand=demand, robust=robust)
    peer = smf.ols(f"{formula} + heat + day", TABLE).fit(cov_type="HC1" if robust else "nonrobust")
    effects, errors = found["effects"], found["effects_stderr"]
    values = [found["theta0"], *effects["day"].values(), -found["theta1"], effects["heat"]]
    assert values == pytest.approx(peer.params.values)
    assert [found["stderr"]["theta1"], errors["heat"]] == pytest.approx(peer.bse.values[-2:])
    scale = TABLE["price"].mean() / TABLE["sold"].mean() if demand == "linear" else 1
    assert found["elasticity"] == pytest.approx(peer.params.values[-2] * scale)


@quiet
def test_instruments_undo_the_bias_and_weak_ones_are_warned_of():
    found = npg_jax.fit(TABLE, **NAMES, control="heat", instrument=["waves", "idle"])
    data = TABLE.assign(one=1.0)
    peer = IV2SLS(
        data["sold"], data[["one", "heat", "price"]], data[["one", "heat", "waves", "idle"]]
    ).fit()
    assert (-found["theta1"], found["stderr"]["theta1"]) == pytest.approx(
        (peer.params["price"], peer.bse["price"])
    )
    first = smf.ols("price ~ heat + waves + idle", TABLE).fit().f_test("waves = 0, idle = 0")
    assert found["first_stage_f"] == pytest.approx(first.fvalue)
    assert abs(found["theta1"] - 10) < 1 < 10 - npg_jax.fit(TABLE, **NAMES)["theta1"]
    assert any(
        "weak" in text for text in npg_jax.fit(TABLE, **NAMES, instrument="idle")["warnings"]
    )


@quiet
@pytest.mark.parametrize("noise", [1e-7, 3])
def test_controls_with_stock_however_little_the_noise(noise):
    demand = 200 - 10 * TABLE["price"] + 4 * TABLE["heat"] + noise * TABLE["idle"]
    table = TABLE.assign(sold=np.minimum(demand, 122), stock=122)
    plain, robust = (
        npg_jax.fit(table, **NAMES, stock="stock", control="heat", robust=r) for r in (False, True)
    )
    for found, value in (
        (plain["theta1"], 10),
        (plain["effects"]["heat"], 4),
        (plain["sigma"], noise),
    ):
        assert found == pytest.approx(value, abs=0.2 * noise)
    assert robust["stderr"] == pytest.approx(plain["stderr"], rel=0.2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stock": "heat", "instrument": "waves"}, "cannot be used with --stock"),
        ({"control": ["heat", "twice"]}, "'twice' is constant, or follows from"),
        ({"where": {"day": "sar"}}, "Did you mean 'sat'"),
        ({"demand": "isoelastic", "write_config": "never.yaml"}, "infinite at price zero"),
        ({"by": "heat"}, "600 groups, past the limit"),
    ],
)
@quiet
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        npg_jax.fit(TABLE.assign(twice=2 * TABLE["heat"]), **NAMES, **keys)


def test_single_transactions_are_warned_of():
    with pytest.warns(
        UserWarning, match="next to nothing|not clearly|far outside|not fall"
    ) as caught:
        npg_jax.fit(TABLE.assign(sold=1 + (TABLE["idle"] > 1)), **NAMES)
    assert any("one transaction" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_groups_go_from_file_to_scenarios_with_features(npg):
    dear = TABLE.assign(brand="dear", price=2 * TABLE["price"])
    pd.concat([TABLE.assign(brand="cheap"), dear]).to_csv("t.csv", index=False)
    command = ["fit", "t.csv", "--price", "price", "--quantity", "sold", "--no-plots"]
    assert "The column 'brand' splits" in npg(*command)[2]
    command += ["--control", "heat", "--control", "day", "--json"]
    groups = json.loads(npg(*command, "--by", "brand", "--cost", 2, "--write-config", "c.yaml")[1])[
        "groups"
    ]
    assert groups["cheap"]["theta1"] == pytest.approx(2 * groups["dear"]["theta1"])
    assert (
        json.loads(npg(*command, "--where", "brand=Dear")[1])["theta1"] == groups["dear"]["theta1"]
    )
    results = npg_jax.simulate("c.yaml", trials=64, horizon=200, policies=["oracle"])
    profits = [group["equilibrium"]["riskless"]["leader_profit"] for group in groups.values()]
    assert results["equilibrium_profit"].values.ravel() == pytest.approx(profits, rel=0.01)
