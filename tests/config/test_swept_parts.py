"""A grid over a policy's parts, and a policy's own kappa."""

import jax
import numpy as np
import pytest

import npg_jax
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from tests.helpers import PAPER, ROOT, scenarios

KEYS = {"trials": 16, "horizon": 40, "scenarios": scenarios({"a": PAPER["fig8a"]})}
OWN = f"{ROOT}/configs/pull_to_centre.py:follower"


def planned(policies, **keys):
    return plan(load(KEYS | {"policies": policies} | keys))


@pytest.mark.parametrize(
    ("role", "names"),
    [
        ("leader", ["etc", "ucb", "lnpg"]),
        ("belief", ["greedy", "thompson"]),
        ("estimator", ["track", "lnpg"]),
        ("follower", [OWN, "exact", "feigning"]),
    ],
)
def test_a_swept_part_gives_the_cell_of_an_entry_with_that_part_and_its_config_loads_again(
    role, names
):
    study = planned(["cvp"], grid={role: names})
    for name, key in zip(names, study.keys, strict=True):
        assert planned([{"name": "cvp", "base": "cvp", role: name}]).keys == [key]
    assert len(set(study.keys)) == len(names)
    again = plan(load(study.resolved))
    assert (again.keys, again.resolved) == (study.keys, study.resolved)


def test_an_option_goes_to_the_parts_that_have_it():
    grid = {"leader": ["lnpg", "ucb"], "exploration": [0.5, 2]}
    study = planned([{"name": "lnpg", "arms": 7}], grid=grid)
    found = [[cell.values.options.get(x) for x in ("arms", "exploration")] for cell in study.cells]
    assert found == [[None, None], [None, None], [7, 0.5], [7, 2]]
    assert plan(load(study.resolved)).keys == study.keys


@pytest.mark.parametrize(
    ("policy", "grid", "message"),
    [
        ("lnpg", {"leader": ["lnpg", "ubc"]}, "grid.leader: 'ubc' is unknown. Did you mean 'ucb'"),
        ("lnpg", {"belief": [1, 2]}, "grid.belief: takes names"),
        ("lnpg", {"belief": []}, "grid.belief: needs at least one"),
        ("lnpg", {"estimator": ["none.py:x"]}, "grid.estimator: there is no file"),
        ("oful", {"belief": ["oful", "lnpg"]}, "grid.belief: this retailer would need"),
        ({"name": "lnpg", "arms": 7}, {"leader": ["lnpg"]}, r"policies\[0\].arms: is no option"),
        ({"name": "lnpg", "kappa": -1}, {}, r"policies\[0\].kappa: must be from 0"),
    ],
)
def test_a_bad_part_is_refused_by_its_key(policy, grid, message):
    with pytest.raises(npg_jax.InputError, match=message):
        planned([policy], grid=grid)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
def test_swept_parts_are_played_ranked_and_drawn(tmp_path):
    grid = {"estimator": ["lnpg", "track"], "leader": ["lnpg", "etc"]}
    results = npg_jax.simulate(KEYS, policies=["lnpg"], grid=grid, out=tmp_path)
    plain = npg_jax.simulate(KEYS, policies=["lnpg"])["leader_regret"]
    np.testing.assert_allclose(results["leader_regret"][:, :, 0, 0], plain, rtol=1e-5, atol=1e-4)
    assert npg_jax.rank(results, across="leader")["leader"].tolist() == ["lnpg", "etc"] * 2


@pytest.mark.parametrize("name", ["lnpg", "unequal"])
def test_a_policys_kappa_gives_the_cell_of_a_scenario_with_that_kappa(name):
    study = planned([{"name": name, "kappa": 0.25}])
    other = scenarios({"a": PAPER["fig8a"] | {"kappa": 0.25}})
    assert study.keys == planned([name], scenarios=other).keys != planned([name]).keys
    assert plan(load(study.resolved)).keys == study.keys


def test_a_grid_sweeps_the_scenarios_kappa_and_warns_of_a_policy_that_overrides_it():
    policies = ["lnpg", {"name": "lnpg", "label": "own", "kappa": 0.5}, {"name": "cvp", "kappa": 1}]
    study = planned(policies, grid={"kappa": [0.1, 0.2]})
    assert [cell.values.scenario.kappa for cell in study.cells[:4]] == [0.1, 0.2, 0.5, 0.5]
    assert "grid.kappa does nothing in own, cvp" in study.warnings[0]
    assert "`kappa` does nothing in cvp" in study.warnings[1]


def test_a_policys_kappa_wins_whichever_is_traced():
    def kappa(own, of_scenario):
        market = PAPER["fig8a"] | {"kappa": of_scenario}
        return npg_jax.make_game({"name": "lnpg", "kappa": own}, **market).known["kappa"]

    assert jax.jit(lambda x: kappa(x, 1))(0.5) == jax.jit(lambda x: kappa(0.5, x))(2.0) == 0.5
