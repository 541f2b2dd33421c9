"""The options of users' parts, where their names meet other names."""

from dataclasses import fields

import pytest

import npg_jax
from npg_jax import Belief, Follower, InputError, Leader
from npg_jax.agents.parts import OwnParams, Params
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.market import scenario
from npg_jax.report import figures, tables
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


LATER_KEYS = {"cost": [0, 1], "buyback": [0, 0.6], "shortage": [0, 1], "fixed_price": [6, 7]}


def with_own_option(name):
    return KEYS | {"policies": ["greedy", {"name": "a", "leader": leader(**{name: 3.0})}]}


@pytest.mark.filterwarnings("ignore:The retailer loses money")
@pytest.mark.parametrize(("name", "points"), LATER_KEYS.items())
def test_a_grid_key_goes_to_a_users_option_with_a_warning_or_to_the_scenario(name, points):
    def values(study):
        pairs = (cell.values for cell in study.cells)
        return [(getattr(market, name), options.get(name)) for market, options in pairs]

    unset = scenario.KEYS[name].default
    study = plan(load(with_own_option(name) | {"grid": {name: points}}))
    assert values(study) == [(unset, None)] * 2 + [(unset, x) for x in points]
    assert f"To sweep that, replace {name} by scenario.{name} in the grid." in study.warnings[-1]

    study = plan(load(with_own_option(name), [f"grid.scenario.{name}={points}"]))
    assert values(study) == [(x, option) for option in (None, 3) for x in points]
    assert not any("grid" in warning for warning in study.warnings)

    study = plan(load(with_own_option(name) | {"grid": {f"scenario.{name}": points, name: 4}}))
    assert values(study) == [(x, option) for option in (None, 4) for x in points]


def test_a_built_in_option_that_gives_way_is_warned_of():
    with pytest.warns(UserWarning, match="sweeps your leader's option, and does nothing in greedy"):
        npg_jax.dry_run(with_own_option("order_noise"), grid={"order_noise": [1, 2]})


@pytest.mark.slow
def test_a_prefixed_key_is_the_scenarios_key_in_the_report_too(tmp_path):
    keys = KEYS | {"policies": ["lnpg"]}
    keys["scenarios"] = scenarios({"a": MARKET | {"sigma": {"uniform": [1, 2]}}})
    plain = npg_jax.simulate(**keys, grid={"sigma": [2, 4]})
    prefixed = npg_jax.simulate(**keys, grid={"scenario.sigma": [2, 4]}, out=tmp_path, plots=False)
    assert prefixed.rename({"scenario.sigma": "sigma"}).equals(plain)
    assert tables.equilibria(prefixed) == tables.equilibria(plain)
    assert figures.titles(prefixed) == figures.titles(plain)
    assert npg_jax.load_results(tmp_path).equals(prefixed)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"sigma": 1, "scenario.sigma": 2}, "grid.sigma: is swept by scenario.sigma too"),
        ({"scenario.ridge": 1}, "grid.scenario.ridge: is no parameter of a scenario"),
        ({"scenario.sigam": 1}, "Did you mean 'sigma'"),
    ],
)
def test_a_prefixed_key_with_no_meaning_is_refused(grid, message):
    with pytest.raises(InputError, match=message):
        npg_jax.dry_run(KEYS, policies=["lnpg"], grid=grid)


def test_a_curves_option_with_a_scenario_keys_name_is_warned_of():
    curve = npg_jax.Demand(
        lambda p, price: p.theta0 - p.theta1 * p.buyback * price, {"buyback": 1.0}
    )
    keys = KEYS | {"policies": ["lnpg"], "scenarios.a.demand": curve}
    with pytest.warns(UserWarning, match="your demand's option in 'a'. The market's own buyback"):
        npg_jax.dry_run(**keys, grid={"buyback": [1, 2]})
    with pytest.raises(InputError, match="while its curve has an option 'buyback'"):
        npg_jax.dry_run(**keys, grid={"scenario.buyback": [0, 0.5]})
