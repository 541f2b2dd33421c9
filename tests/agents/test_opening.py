"""How play starts: on a ladder, or from earlier sales."""

import inspect

import jax
import numpy as np
import pytest

import npg_jax
from npg_jax.agents.policies import POLICIES
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from tests import reference
from tests.helpers import PAPER, play, scenarios

MARKET = PAPER["fig8a"]


def test_a_history_is_that_of_unequal_information():
    expected = reference.play(MARKET, reference.stackelberg(5001), 200, players=[(1, 25)] * 2)
    found = play({"name": "lnpg", "history": 25}, MARKET)
    assert found["order"] == pytest.approx(expected["order"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_takes_every_opening(policy):
    ladder, quick, none = (
        play({"name": policy, "opening": opening, "history": history}, MARKET)
        for opening, history in (("ladder", 0), ("quick", 0), ("none", 30))
    )
    assert ladder["retail_price"][:8] == pytest.approx(50 / 256 * 1.4 ** np.arange(8))
    assert quick["retail_price"][:2] == pytest.approx([50 / 256, 0.5])
    assert none["retail_price"][0] > 4
    assert abs(none["choke_error"][-1]) < (3 if policy == "oful" else 1)


def test_without_the_ladder_most_of_lnpgs_regret_is_gone():
    warm = play({"name": "lnpg", "opening": "none", "history": 12}, MARKET, horizon=1000)
    assert warm["leader_regret"][-1] < 0.5 * play("lnpg", MARKET, 1000)["leader_regret"][-1]


def test_a_blind_start_is_warned_of_and_openings_can_be_swept():
    keys = {"trials": 2, "horizon": 1, "policies": ["ucb", "oracle"]}
    study = plan(
        load(keys | {"scenarios": scenarios({"a": MARKET})}, ["grid.opening=[quick, none]"])
    )
    assert [cell.values.options["opening"] for cell in study.cells] == ["quick", "none"] * 2
    assert "no history, ucb will start above the choke price" in study.warnings[0]


@pytest.mark.parametrize("policy", POLICIES)
def test_only_the_oracle_is_told_the_curve(policy):
    game = npg_jax.make_game(policy, **MARKET)
    players, secrets = game.players, jax.tree.leaves(game.truth)
    parts = [players, players.leader, players.follower, *(one.belief for one in players.learners)]
    told = jax.tree.leaves([vars(part.params) for part in parts])
    owners = [method.__self__ for method in told if inspect.ismethod(method)]
    told += jax.tree.leaves([vars(owner) for owner in owners])
    assert any(value is secret for value in told for secret in secrets) == (policy == "oracle")
