"""Policies that take a leader, a belief or a follower from another built-in policy."""

import itertools

import jax
import pytest

import npg_jax
from npg_jax.agents.policies import built_in_parts
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from tests.helpers import PAPER, play, scenarios

KEYS = {"trials": 2, "horizon": 9, "scenarios": scenarios({"a": PAPER["fig8a"]})}


def planned(*policies, **keys):
    return plan(load(KEYS | {"policies": list(policies), **keys}))


@pytest.mark.parametrize(
    ("entry", "same"),
    [
        ({"name": "lnpg", "leader": "UCB"}, "ucb"),
        ({"name": "mine", "belief": "thompson"}, "thompson"),
        ({"name": "greedy", "follower": "cvp", "opening": "quick"}, "cvp"),
        ({"name": "track", "leader": "lnpg"}, "track"),
        (
            {"name": "thompson", "leader": "ucb", "arms": 9},
            {"name": "ucb", "belief": "thompson", "arms": 9},
        ),
    ],
)
def test_a_mixed_policy_is_made_of_the_parts_that_it_names(entry, same):
    (mixed,), (whole,) = (planned(policy).cells for policy in (entry, same))
    assert mixed.values.options == whole.values.options
    assert all(
        getattr(mixed.structure.policy, x) is getattr(whole.structure.policy, x)
        for x in ("leader", "belief", "follower", "estimator")
    )
    assert mixed.structure.name


def test_it_plays_as_its_parts_do():
    mixed, whole = (play(x, PAPER["fig8a"]) for x in ({"name": "lnpg", "leader": "etc"}, "etc"))
    assert (mixed["order"] == whole["order"]).all()


def test_each_mix_has_its_own_key_and_survives_the_stored_config():
    entries = [
        {"name": "thompson", "label": f"{role}_{name}", role: name}
        for role, name in [("leader", "ucb"), ("leader", "ucb_viable"), ("follower", "cvp")]
    ]
    study = planned("thompson", *entries)
    assert len(set(study.keys)) == len({cell.structure.name for cell in study.cells}) == 4
    assert plan(load(study.resolved)).keys == study.keys


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rivals", "refusals"), [({}, 6), ({"retailers": 2, "substitution": 2}, 0)]
)
def test_every_belief_and_follower_go_together_or_are_refused(rivals, refusals):
    def distinct(role):
        return {id(part): name for name, part in built_in_parts(role).items()}.values()

    followers = [x for x in distinct("follower") if (x == "q_learning") == bool(rivals)]
    leaders, refused = itertools.cycle(distinct("leader")), 0
    for belief, follower in itertools.product(distinct("belief"), followers):
        entry = {"name": "mix", "belief": belief, "follower": follower, "leader": next(leaders)}
        try:
            game = npg_jax.make_game(entry, **PAPER["fig8a"], **rivals)
        except npg_jax.InputError as error:
            refused += "need a confidence ellipse" in str(error) or 100
            continue
        with jax.numpy_dtype_promotion("standard"):
            jax.eval_shape(npg_jax.play_round, game, npg_jax.init_state(game, 0), 1)
    assert followers
    assert refused == refusals


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"leader": "ubc"}, r"leader: 'ubc' is unknown. Did you mean .?ucb"),
        ({"follower": "feining"}, r"follower: 'feining' is unknown. Did you mean .?feigning"),
        ({"belief": "feigning"}, "belief: 'feigning' is unknown"),
        ({"follower": "oful"}, "follower: this retailer would need a confidence ellipse"),
        ({"patience": 5}, "patience: is no option of lnpg. Add `follower: feigning`"),
        ({"order_noise": -1}, "order_noise: must be from 0"),
        ({"leader": "bisection", "delay": 0.5}, "delay: must be a whole number"),
    ],
)
def test_a_bad_mix_is_refused(entry, message):
    with pytest.raises(npg_jax.InputError, match=message):
        planned({"name": "lnpg", **entry})


def test_a_grid_compares_a_feigning_retailer_with_a_riskless_one():
    needed = npg_jax.dry_run("paper", grid={"follower": ["riskless", "feigning"]})
    assert (needed.cells, needed.kernels) == (16, 4)
