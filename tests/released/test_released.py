"""What each release computed, stored and let programs read. None of it may change."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from ruamel.yaml import YAML

import npg_jax
from npg_jax.run import jobs
from npg_jax.store.names import OF_OPENING
from tests.helpers import SMALL_BLOCKS
from tests.released.record import HERE, PRECISIONS, numbers

# The first release's program sweeps options of its own named `cost` and `opening`, as it may.
pytestmark = pytest.mark.filterwarnings("ignore:grid.(cost|opening) sweeps your")
CONFIGS = {name: YAML(typ="safe").load(HERE / f"{name}.yaml") for name in ("policies", "program")}
RECORDED = json.loads((HERE / "numbers.json").read_text())
# In float32 another CPU can tip a price to the next grid point, and that trial then goes its way.
TOLERANCES = {"float64": {"rel": 1e-6, "abs": 1e-6}, "float32": {"rel": 2e-2, "abs": 5e-2}}
# By scenario. These depended on the units of price, and OFUL's optimism had no bound in logarithms.
CORRECTED = {"oful": [1, 2], "cvp": [1], "mistaken": [1], "greedy": [1], "thompson": [1]}
CORRECTED["piyavskii"] = [0, 1, 2]  # Rounding chose between its equal peaks.
SEARCHED = ("exact", "mistaken")
"""An exact retailer's prices come from searches, which are promised only to 5e-4 of their range."""


def assert_as_recorded(config, precision, policy, places=(0,)):
    """`places` are those of the config's scenarios that are played."""
    scenarios = [CONFIGS[config]["scenarios"][place] for place in places]
    keys = {"precision": precision, "policies": [policy], "scenarios": scenarios}
    if config == "program" and "leader" not in policy:  # Its grid sweeps options of that leader.
        keys["policies"].append(CONFIGS[config]["policies"][1])
    (label, found), *_ = numbers(npg_jax.simulate(HERE / f"{config}.yaml", **keys)).items()
    recorded = RECORDED[f"{config} {precision} {label}"]
    assert found.keys() >= recorded.keys()
    if label == "on_oracle":  # Its leader was shown a viable price of 0.
        assert found["leader_regret"] != pytest.approx(recorded["leader_regret"], rel=0.01)
        return
    played = np.reshape(range(len(recorded["cell_key"])), (len(CONFIGS[config]["scenarios"]), -1))
    played = played[list(places)].ravel()
    is_kept = ~np.isin(played, CORRECTED.get(label, []))
    is_searched = label in SEARCHED and precision == "float64"
    tolerance = {"rel": 1e-3, "abs": 1e-4} if is_searched else TOLERANCES[precision]
    for name in recorded.keys() - {"cell_key"}:
        expected = pytest.approx(np.take(recorded[name], played[is_kept]), **tolerance)
        assert np.compress(is_kept, found[name]) == expected, (label, name)
    if config == "policies":  # A user's code is known by its source now, and not by its trace.
        is_same = np.equal(found["cell_key"], np.take(recorded["cell_key"], played))
        assert is_same.tolist() == is_kept.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize(
    ("config", "index"),
    [(name, i) for name, x in CONFIGS.items() for i in range(len(x["policies"]))],
)
def test_every_policy_gives_its_recorded_numbers(config, index, precision, monkeypatch):
    """Every pair of policy, precision, effort and demand curve is played."""
    turn = PRECISIONS.index(precision)
    monkeypatch.setitem(jobs.WORTH_FULL_EFFORT, "cpu", (math.inf, 0)[(turn + index) % 2])
    places = [(0, 1), (2,)][(turn + index // 2) % 2] if config == "policies" else (0,)
    assert_as_recorded(config, precision, CONFIGS[config]["policies"][index], places)


@pytest.mark.usefixtures("quick_compiler", "unoptimised")
def test_a_program_that_reads_every_documented_field():
    assert_as_recorded("program", "float64", CONFIGS["program"]["policies"][1])


@pytest.fixture
def sweep(npg):
    shutil.copytree(HERE, ".", dirs_exist_ok=True)
    return lambda *flags: npg("sweep", "folder.yaml", "--out", "folder", *flags)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_a_stored_folder_is_reused_and_drawn(sweep):
    status, _, messages = sweep()
    assert status == 0, messages
    assert "Reusing 4 finished cells" in messages
    assert "Playing" not in messages
    stored, now = (
        npg_jax.load_results(f).drop_vars("cell_key") for f in (HERE / "folder", "folder")
    )
    xr.testing.assert_equal(now[list(stored.data_vars)], stored)
    for name in ("summary.csv", "ranking.csv"):
        assert Path("folder", name).read_text() == (HERE / "folder" / name).read_text()
    assert Path("folder/café.png").is_file()


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_a_stored_folder_still_knows_that_its_program_was_edited(sweep):
    program = Path("program.py")
    program.write_text(program.read_text().replace("blend / 2", "blend / 2.01"))
    status, _, message = sweep()
    assert status == 2
    assert "the code of mine has changed" in message


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
def test_the_folder_and_program_of_be693fd_are_reused_and_give_the_same_numbers(npg):
    shutil.copytree(HERE / "be693fd", ".", dirs_exist_ok=True)
    status, _, messages = npg("sweep", "folder.yaml", "--out", "folder")
    assert (status, "Reusing 4 finished cells" in messages) == (0, True), messages
    assert Path("folder/report.html").is_file()
    stored = npg_jax.load_results(HERE / "be693fd/folder")
    fresh = npg_jax.simulate("folder.yaml", **SMALL_BLOCKS)
    later = ["grouped_everything", *OF_OPENING]  # It stored no groups of a user's own metric.
    xr.testing.assert_allclose(fresh.drop_vars(later), stored, rtol=1e-6, atol=1e-9)

    more = ["--set", "trials=64", "--set", "block_size=16", "--no-plots"]
    status, _, messages = npg("sweep", "folder.yaml", "--out", "folder", *more)
    assert (status, "Playing 4 cells of 32 new trials" in messages) == (0, True), messages
    fresh = npg_jax.simulate("folder.yaml", trials=64, **SMALL_BLOCKS)
    extended = npg_jax.load_results("folder")
    xr.testing.assert_allclose(extended.drop_vars(later), fresh.drop_vars(later), 1e-6, 1e-9)
    with pytest.raises(npg_jax.InputError, match="new folder"):
        npg_jax.rank(extended, "everything")


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
def test_the_folder_and_program_of_d8f2054_are_reused_and_give_the_same_numbers(npg):
    shutil.copytree(HERE / "d8f2054", ".", dirs_exist_ok=True)
    table = npg("table", "folder", "--metric=leader_profit", "--format=csv")[1]
    assert table == Path("by_profit.csv").read_text()
    status, _, messages = npg("sweep", "folder.yaml", "--out", "folder", "--no-plots")
    assert (status, "Reusing 3 finished cells" in messages) == (0, True), messages
    for name in ("summary.csv", "ranking.csv"):
        assert Path("folder", name).read_text() == (HERE / "d8f2054/folder" / name).read_text()
    with pytest.warns(UserWarning, match="grid.buyback sweeps your leader's option"):
        fresh = npg_jax.simulate("folder.yaml")
    stored = npg_jax.load_results(HERE / "d8f2054/folder")
    xr.testing.assert_allclose(fresh.drop_vars(OF_OPENING), stored, rtol=1e-6, atol=1e-9)
