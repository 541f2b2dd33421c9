"""The options of users' parts, where their names meet other names."""

from dataclasses import fields

import pytest

import npg_jax
from npg_jax import Belief, Follower, InputError, Leader
from npg_jax.agents.parts import OwnParams, Params
from tests.helpers import PAPER, play, scenarios

MARKET = PAPER["fig8a"]
KEYS = {"scenarios": scenarios({"a": MARKET}), "trials": 16, "horizon": 20}


def leader(**options):
    def step(params, state, view):
        return state, sum(getattr(params, name) for name in options)

    return Leader(lambda params: (), step, options)


def follower(**options):
    return Follower(lambda params: (), lambda params, s, offer: (s, (7.0, params.cost)), options)


def belief(**options):
    return Belief(lambda params: (), lambda params, s, seen: (s, seen.estimate[:2]), options)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (
            {"name": "cvp", "leader": leader(decay=0.99)},
            "'decay' is also an option of the policy's",
        ),
        (
            {"name": "ucb", "belief": belief(arms=3)},
            "'arms' is also an option of the policy's lead",
        ),
        ({"name": "unequal", "leader": leader(leader_kappa=1.0)}, "'leader_kappa' is also"),
        ({"name": "a", "follower": follower(leader_assumes=1)}, "'leader_assumes' is also"),
        ({"name": "a", "leader": leader(r=1.0), "follower": follower(r=2.0)}, "another default"),
        ({"name": "a", "leader": leader(sigma=1.0)}, "cannot be called 'sigma'"),
        ({"name": "a", "leader": leader(ridge=1.0)}, "cannot be called 'ridge'"),
    ],
)
def test_a_clash_is_refused_by_name(entry, message):
    with pytest.raises(InputError, match=message):
        npg_jax.make_game(entry, **MARKET)


def test_the_engines_own_names_are_free_for_options():
    names = {field.name for field in fields(OwnParams)} | {x for x in dir(Params) if x[0] != "_"}
    names -= {"sigma", "kappa", "price_max", "ridge", "history", "demand"}
    assert {"terms", "feature_norm", "between"} < names
    options = dict.fromkeys([*names, "market", "unit_costs", "leader_history"], 0.25)
    rounds = play({"name": "a", "leader": leader(**options), "belief": belief(**options)}, MARKET)
    assert rounds["wholesale_price"][-1] == 0.25 * len(options)


def test_one_parts_option_does_not_hide_the_scenarios_cost_from_another():
    entry = {"name": "a", "leader": leader(cost=5.0), "follower": follower()}
    rounds = play(entry, MARKET | {"cost": 2})
    assert (rounds["wholesale_price"][-1], rounds["order"][-1]) == (5, 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"policies": [{"name": "a", "leader": leader(r=1.0), "belief": belief(r=1.0), "r": 2}]},
            "The leader and the belief of a each have an option 'r'",
        ),
        (
            {"policies": ["cvp", {"name": "a", "leader": leader(decay=0.9)}], "grid": {"decay": 1}},
            "grid.decay sweeps an option of that name in each of cvp, a",
        ),
    ],
)
def test_one_value_for_two_options_is_warned_of(keys, message):
    with pytest.warns(UserWarning, match=message):
        npg_jax.dry_run(KEYS | keys)


@pytest.mark.parametrize(
    "name", ["lost_share", "cell_key", "ci_low", "metric", "rank", "grouped_leader_regret"]
)
def test_an_option_with_a_name_of_the_results_cannot_be_swept(name):
    policies = [{"name": "a", "leader": leader(**{name: 1.0})}]
    with pytest.raises(InputError, match=f"grid.{name}: cannot be swept"):
        npg_jax.simulate(KEYS, policies=policies, grid={name: [1, 2]})
