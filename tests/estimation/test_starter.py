"""The written config holds the fitted market, wherever the zero of a control lies."""

import hashlib
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from ruamel.yaml import YAML

import npg_jax
from npg_jax.tables import columns, numbers

pytestmark = [
    pytest.mark.usefixtures("quick_compiler", "unoptimised"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
RANDOM = np.random.default_rng(0)
PRICE, NOISE = RANDOM.uniform(3, 7, 40), RANDOM.normal(size=40)
STEPS = np.arange(40.0)


def written(folder, control, **keys):
    """Return the fit to a market with this control, its scenario, and its feature's values."""
    shift = 20 * (control - control.min()) / np.ptp(control)
    table = pd.DataFrame({"p": PRICE, "q": 200 - 15 * PRICE + shift + NOISE, "x": control})
    table = table.assign(q=table["q"].clip(upper=160), stock=160)
    folder.mkdir(exist_ok=True)
    path = folder / "c.yaml"
    found = npg_jax.fit(table, price="p", quantity="q", control="x", write_config=path, **keys)
    [scenario] = YAML(typ="safe").load(path)["scenarios"]
    file = folder / "c-features.csv"
    return found, scenario, file.exists() and numbers.parse(columns.read(file, ["x1"]), ["x1"])[0]


def test_numbers_read_back_exactly(tmp_path):
    found, scenario, values = written(tmp_path, control := STEPS / 7)
    assert values.tolist() == control.tolist()
    assert [scenario[key] for key in ("theta0", "theta1", "sigma")] == [
        found[key] for key in ("theta0", "theta1", "sigma")
    ]
    assert scenario["features"][0]["effect"] == found["effects"]["x"]


@pytest.mark.parametrize("keys", [{}, {"stock": "stock"}, {"demand": "exponential"}])
@pytest.mark.parametrize("constant", [202403011200, -1e15])
def test_a_large_constant_changes_nothing_in_the_config(tmp_path, constant, keys):
    near, expected, _ = written(tmp_path / "a", STEPS, **keys)
    far, scenario, values = written(tmp_path / "b", STEPS + constant, **keys)
    assert (scenario, values.tolist()) == (expected, STEPS.tolist())
    assert far["equilibrium"] == near["equilibrium"]
    assert far["theta0"] == pytest.approx(near["theta0"] - constant * near["effects"]["x"])
    assert f"x is measured from {float(constant)}" in (tmp_path / "b/c.yaml").read_text()


def test_a_coin_is_one_whatever_is_added_to_it(tmp_path):
    coin = (STEPS % 3 == 0).astype(float)
    expected = written(tmp_path / "a", coin)[1]
    assert written(tmp_path / "b", coin + 1)[1] == expected
    assert expected["features"][0]["share"] == 14 / 40


@pytest.mark.parametrize(
    "control",
    [1.7e18 + 6e14 * STEPS, 1e6 + np.append(STEPS[:-1], 999)],
    ids=["nanoseconds", "a value that would become 999"],
)
def test_every_row_reaches_the_game_with_its_fitted_level(tmp_path, control):
    found, scenario, values = written(tmp_path, control)
    levels = scenario["theta0"] + scenario["features"][0]["effect"] * values
    assert levels == pytest.approx(found["theta0"] + found["effects"]["x"] * control)
    assert values.max() < 1e12


@pytest.mark.slow
def test_the_sweep_plays_the_same_game(tmp_path):
    regrets = []
    for index, constant in enumerate([0, 50, 202403011200]):
        written(folder := tmp_path / str(index), STEPS + constant)
        results = npg_jax.simulate(folder / "c.yaml", trials=16, horizon=100, policies=["lnpg"])
        regrets.append(results["final_leader_regret"].values.ravel().tolist())
    assert regrets[0] == regrets[1] == regrets[2]


def test_a_config_starts_with_a_command_that_writes_it_again_and_the_datas_checksum(npg):
    pd.DataFrame({"unit price": PRICE, "q": 200 - 15 * PRICE + NOISE}).to_csv("my sales.csv")
    npg_jax.fit("my sales.csv", price="unit price", quantity="q", cost=1.0, write_config="c.yaml")
    command, data, *_ = (text := Path("c.yaml").read_text()).splitlines()
    checksum = hashlib.sha256(Path("my sales.csv").read_bytes()).hexdigest()
    assert data == f"# Data: my sales.csv, SHA-256 {checksum}"
    Path("c.yaml").unlink()
    assert npg(*shlex.split(command.removeprefix("# Command: npg")), "--no-plots")[0] == 0
    assert Path("c.yaml").read_text() == text
