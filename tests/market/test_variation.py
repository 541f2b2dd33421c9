"""Priors and drift: each round's market, the regrets against it, and what is refused."""

from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import npg_jax
from experiments.gpu.launches import as_on_a_gpu
from npg_jax import InputError
from npg_jax.agents.policies import POLICIES
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.market.moving import Variation
from npg_jax.market.variation import Change, VariationStructure, VariationValues, extreme_factors
from npg_jax.numerics.draws import RoundId
from tests.helpers import OTHERS, PAPER, normals, play, quick_jit, scenarios, write_small

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore:Trials were lost", "ignore:The retailer beat"),
]

CALM = PAPER["fig8a"]
PRIORS = {
    "theta0": {"uniform": [50, 100]},
    "theta1": {"log_uniform": [4, 12]},
    "sigma": {"uniform": [2, 6]},
}
JUMP = {"kind": "jump", "at": 100, "theta0": 0.7, "theta1": 1.1}
CYCLE = {"kind": "cycle", "period": 70.5, "theta0": 0.2}
WALK = {"kind": "walk", "theta1": 0.01}
MOVING = CALM | PRIORS | {"drift": [JUMP, CYCLE, WALK], "price_max": 80}
TRUTH = {
    name: npg_jax.Metric(lambda round, name=name: getattr(round.market, name))
    for name in ("theta0", "theta1", "sigma")
}
# LNPG's mean and standard error in round 1,000, from an independent float64 implementation with
# 8,000 trials: the leader's regret, her realized regret, and her loss.
EXPECTED = {
    "drop": (
        CALM | {"drift": [{"kind": "jump", "at": 400, "theta0": 0.7}]},
        [(4398.57857, 1.33744), (-9456.15105, 11.25653), (0.07128, 2e-05)],
    ),
    "season": (
        PAPER["fig8c"] | {"drift": [{"kind": "cycle", "period": 500, "theta0": 0.2}]},
        [(1454.54315, 0.75558), (1777.76861, 16.72571), (0.03994, 2e-05)],
    ),
    "walk": (
        CALM | {"drift": [{"kind": "walk", "theta0": 0.004, "theta1": 0.002}]},
        [(1099.18938, 4.12356), (2786.14066, 111.37482), (0.01247, 6e-05)],
    ),
    "prior": (CALM | PRIORS, [(893.92738, 6.76657), (-1807.50953, 22.91922), (0.00804, 2e-05)]),
}


def planned(market, **keys):
    config = {"trials": 16, "horizon": 500, "policies": ["lnpg"]} | keys
    return plan(load(config | {"scenarios": scenarios({"a": market})}))


def sweep(market, **keys):
    config = {"trials": 64, "horizon": 200, "policies": ["lnpg"]} | keys
    return npg_jax.simulate(config, scenarios=scenarios({"a": market}))


def factors(drift, rounds, trials=1):
    """The factors of a drift alone, with the axes (θ0 or θ1, trial, round)."""
    (cell,) = planned(CALM | {"drift": drift, "price_max": 100}).cells
    changes = cell.values.scenario.drift
    values = VariationValues(1.0, 0.0, (), tuple(dict(change.numbers) for change in changes))
    variation = Variation(VariationStructure((), tuple(x.structure for x in changes)), values)
    seed = (jnp.uint32(0), jnp.uint32(0))

    def one(trial):
        def step(state, t):
            state = variation.step(state, RoundId(seed, trial, t))
            return state, state.factors

        return jax.lax.scan(step, variation.init(seed, trial), jnp.array(rounds, jnp.int32))[1]

    return np.array(quick_jit(jax.vmap(one))(jnp.arange(trials, dtype=jnp.uint32)), float)


@cache
def moving_trial():
    return play("lnpg", MOVING | {"extra_metrics": TRUTH}, trial=3)


# The market of a round.


def test_jumps_and_cycles_follow_their_formulas_in_any_round():
    rounds = np.array([1, 99, 100, 101, 4097, 2**24 + 1, 10**8])
    found = factors([JUMP, CYCLE], rounds)[:, 0]
    season = 1 + 0.2 * np.sin(2 * np.pi * (rounds % 70.5) / 70.5)
    assert found[0] == pytest.approx(np.where(rounds >= 100, 0.7, 1) * season, rel=2e-6)
    assert found[1] == pytest.approx(np.where(rounds >= 100, 1.1, 1))


def test_walks_take_independent_normal_steps_and_stay_within_a_factor_of_two():
    walk = {"kind": "walk", "theta0": 0.05, "theta1": 0.001}
    logs = np.log(factors([walk], range(1, 401), trials=200))
    assert [logs[0].min(), logs[0].max()] == pytest.approx([-np.log(2), np.log(2)], rel=1e-6)
    steps = np.diff(logs, prepend=0)[..., :5].reshape(2, -1) / [[0.05], [0.001]]
    assert min(stats.kstest(each, "norm").pvalue for each in steps) > 0.01
    assert abs(np.corrcoef(steps)[0, 1]) < 0.1
    # A jump leaves the walk's path alone, and a second walk has a path of its own.
    later = {"kind": "jump", "at": 10**6, "theta0": 0.9}
    both = np.log(factors([later, walk, {"kind": "walk", "theta0": 0.05}], range(1, 6), 200))
    assert both[1] == pytest.approx(logs[1, :, :5])
    assert abs(np.corrcoef((both[0] - logs[0, :, :5])[:, 0], logs[0, :, 0])[0, 1]) < 0.2


def test_regret_is_against_each_rounds_own_equilibrium():
    rounds = moving_trial()
    profits = np.diff(rounds["leader_regret_realized"], prepend=0) + rounds["leader_reward"]
    for t in (0, 50, 98, 99, 199):
        market = {name: rounds[name][t] for name in TRUTH}
        solved = npg_jax.equilibrium(**market)["riskless"]
        assert profits[t] == pytest.approx(solved["leader_profit"], rel=1e-6)
        # The informed retailer's order is (2.16) at the riskless price.
        a, choke_price = rounds["wholesale_price"][t], market["theta0"] / market["theta1"]
        price = (choke_price + a) / 2
        order = market["theta1"] * (choke_price - price)
        order = max(order + market["sigma"] * stats.norm.ppf(1 - a / price), 0)
        added = np.diff(rounds["leader_regret"], prepend=0)[t]
        assert added == pytest.approx(profits[t] - a * order, rel=1e-5, abs=1e-6)
    assert rounds["leader_loss"] == pytest.approx(rounds["leader_regret"] / profits.cumsum())


@pytest.mark.slow
def test_a_trial_plays_as_the_plain_scenario_of_its_market_would():
    drawn = play("cvp", CALM | PRIORS | {"extra_metrics": TRUTH}, trial=5)
    plain = play("cvp", CALM | {name: drawn[name][0] for name in TRUTH}, trial=5)
    for name in ("demand", "order", "wholesale_price", "coverage"):
        assert drawn[name] == pytest.approx(plain[name], rel=1e-9)
    for name in ("leader_regret", "follower_regret"):
        assert drawn[name] == pytest.approx(plain[name], rel=1e-3)


@pytest.mark.slow
def test_the_independent_implementations_means():
    markets = {name: market for name, (market, _) in EXPECTED.items()}
    results = npg_jax.simulate(
        scenarios=scenarios(markets), policies=["lnpg"], trials=8000, horizon=1000
    )
    final = results.sel(policy="lnpg", round=1000, statistic=["mean", "stderr"])
    for name, (_, expected) in EXPECTED.items():
        names = ("leader_regret", "leader_regret_realized", "leader_loss")
        for metric, (value, error) in zip(names, expected, strict=True):
            mean, own_error = final[metric].sel(scenario=name).values
            assert abs(mean - value) <= 4 * np.hypot(error, own_error) + 0.003 * abs(value)
            assert own_error == pytest.approx(error, rel=0.3)


# What a sweep stores.


@pytest.fixture(scope="module")
def stored():
    keys = {"trials": 600, "save_trials": True, "extra_metrics": TRUTH, "block_size": 64}
    return sweep(CALM | PRIORS, policies=["lnpg", "oracle"], **keys)


@pytest.mark.slow
def test_the_stored_markets_are_those_played_and_follow_the_priors(stored):
    cell = stored.isel(scenario=0, policy=0)
    laws = {"theta0": stats.uniform(50, 50), "theta1": stats.loguniform(4, 12)}
    for key, law in (laws | {"sigma": stats.uniform(2, 4)}).items():
        drawn = cell[f"trial_{key}"].values
        assert stats.kstest(drawn, law.cdf).pvalue > 0.01
        played = stored[key].sel(round=200, statistic=["mean", "median"]).values[0]
        assert played == pytest.approx(np.tile([drawn.mean(), np.median(drawn)], (2, 1)), rel=1e-5)
    markets = np.array([cell[f"trial_{key}"] for key in TRUTH], float)
    assert abs(np.corrcoef(markets) - np.eye(3)).max() < 0.15
    profits = (cell["final_leader_regret"] / cell["final_leader_loss"] / 200).values
    for trial in (0, 599):
        solved = npg_jax.equilibrium(*markets[:, trial])["riskless"]
        assert profits[trial] == pytest.approx(solved["leader_profit"], rel=1e-4)
    assert cell["equilibrium_profit"] == pytest.approx(profits.mean(), rel=1e-4)


@pytest.mark.slow
def test_the_loss_can_be_ranked_and_the_markets_are_drawn(stored, tmp_path):
    ranked = npg_jax.rank(stored, "leader_loss")
    assert ranked["policy"].tolist() == ["oracle", "lnpg"]
    assert ranked["mean"].iloc[0] < 1e-6 < ranked["ci_low"].iloc[1]
    assert "leader loss" in npg_jax.table(stored, "leader_loss").splitlines()[0]
    page = npg_jax.write_report(stored, tmp_path).read_text()
    assert "Priors are at their medians" in page
    assert {"a.png", "a-trials.png", "a-markets.png"} == {x.name for x in tmp_path.glob("*.png")}


@pytest.mark.slow
def test_more_trials_and_a_grid_over_a_change(tmp_path):
    keys = {"grid": {"drift.0.theta0": [0.7, 1.0]}, "quantile_trials": 0, "save_trials": True}
    config = {"scenarios": scenarios({"a": MOVING}), "policies": ["lnpg"], "horizon": 200} | keys
    assert npg_jax.dry_run(config, trials=300).kernels == 1
    npg_jax.simulate(config, trials=200, out=tmp_path, plots=False)
    raised = npg_jax.simulate(config, trials=300, out=tmp_path)
    xr.testing.assert_allclose(raised, npg_jax.simulate(config, trials=300), rtol=1e-4, atol=1e-5)
    lower, higher = raised["equilibrium_profit"].values.ravel()
    assert lower < 0.8 * higher


@pytest.mark.slow
def test_lost_trials_are_judged_by_their_own_markets():
    wide = CALM | {"theta0": {"log_uniform": [60, 1200]}, "theta1": 30, "sigma": 1, "kappa": 0.3}
    half = npg_jax.Leader(lambda params: (), lambda params, state, view: (state, 1.0))
    results = sweep(wide, policies=[{"name": "fixed", "leader": half}], save_trials=True)
    # The price 1 loses over a quarter of G* in all markets but those whose choke price is under 4.
    expected = float((results["trial_theta0"] > 120).mean())
    assert 0.5 < expected < 1
    assert results["lost_share"].item() == pytest.approx(expected, abs=0.04)
    halved = CALM | {"drift": [{"kind": "jump", "at": 400, "theta0": 0.55}]}
    with pytest.warns(UserWarning, match="Trials were lost in a/lnpg .*may not follow the drift"):
        sweep(halved, horizon=500)


def test_the_loss_is_recorded_only_where_it_is_wanted_and_an_empty_drift_is_none():
    plain, empty = planned(CALM), planned(CALM | {"drift": []})
    assert (plain.keys, plain.resolved) == (empty.keys, empty.resolved)
    assert plain.cells[0].structure == empty.cells[0].structure
    named, moving = planned(CALM, metrics=["leader_loss"]), planned(MOVING)
    studies = (plain, named, moving, planned(CALM | PRIORS, grid={k: [5] for k in PRIORS}))
    assert ["leader_loss" in x.cells[0].rules.metrics for x in studies] == [
        False,
        True,
        True,
        False,
    ]
    assert not plain.contents.covers_means(named.contents)
    assert plan(load(moving.resolved)).keys == moving.keys != plain.keys


def test_users_names_from_earlier_releases_keep_their_meaning():
    own = planned(MOVING, extra_metrics={"leader_loss": TRUTH["sigma"]})
    assert (
        own.metric_records["leader_loss"].is_own,
        own.cells[0].rules.metrics["leader_loss"].denominator,
    ) == (True, None)
    curve = npg_jax.Demand(lambda p, price: jnp.maximum(p.drift - price, 0), {"drift": 9.0})
    scenario = planned(CALM | {"demand": curve, "drift": 12}).cells[0].values.scenario
    assert (scenario.curve_options, scenario.drift) == ({"drift": 12}, ())


@pytest.mark.slow
def test_a_trace_shows_the_true_choke_price_and_figures_mark_the_jump(tmp_path):
    config = {"scenarios": scenarios({"a": MOVING}), "policies": ["lnpg"], "horizon": 200}
    rounds = npg_jax.trace(config, trials=4, trial=3, out=tmp_path)
    columns = list(rounds.columns)
    assert columns[columns.index("choke_price_bar") + 1] == "choke_price_true"
    expected = moving_trial()["theta0"] / moving_trial()["theta1"]
    assert rounds["choke_price_true"].values == pytest.approx(expected, rel=1e-5)
    assert (tmp_path / "choke.png").is_file()
    (axes,) = npg_jax.plot(npg_jax.simulate(config, trials=4)).axes
    assert [100, 100] in [list(line.get_xdata()) for line in axes.lines]


# With the rest of the engine.

SHIFTING = {"theta1": {"uniform": [6, 8]}, "sigma": {"uniform": [2, 4]}, "drift": [JUMP, WALK]}
WIDER = {
    "costs": CALM | SHIFTING | {"cost": 1, "salvage": 0.5, "sigma_known": False},
    "sales": CALM | SHIFTING | {"observe": "sales"},
    "features": CALM | SHIFTING | {"features": normals(3, mean=2)},
    "large": OTHERS["thousands"] | {"drift": [JUMP, CYCLE], "theta1": {"uniform": [200, 300]}},
    "exponential": {"demand": "exponential", "theta0": {"uniform": [3, 5]}, "theta1": 0.4}
    | {"sigma": {"uniform": [0.1, 0.5]}, "kappa": 0.05, "drift": [JUMP, WALK]},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WIDER)
def test_the_oracle_has_no_regret_and_the_learners_finish_in_wider_markets(name):
    results = sweep(WIDER[name], policies=[{"name": "oracle", "history": 5}, "cvp"], trials=16)
    oracle, learner = results["leader_loss"].sel(statistic="mean", round=200).values.ravel()
    assert oracle < 1e-5 < learner < 0.5


def test_a_drift_leaves_what_the_features_add_alone():
    game = npg_jax.make_game(**CALM, features=normals(3, mean=2), drift=[JUMP])
    state = npg_jax.init_state(game, 0).market._replace(factors=(0.7, 1.1))
    curve = game.in_market(state).truth.curve
    assert (curve.theta0, curve.theta1) == pytest.approx((0.7 * 73 + 3 * 2, 7.7))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:kappa")
def test_every_policy_up_to_gradient_meets_the_same_markets():
    keys = {"extra_metrics": {"theta1": TRUTH["theta1"]}, "metrics": ["leader_loss"], "trials": 16}
    results = sweep(MOVING, policies=list(POLICIES), **keys)
    slopes = results["theta1"].sel(statistic="mean").values[0]
    assert slopes == pytest.approx(np.tile(slopes[0], (len(POLICIES), 1)), rel=1e-5)
    assert np.isfinite(results["leader_loss"]).all()


@pytest.mark.slow
def test_gradients_reach_a_priors_end_and_the_size_of_a_change():
    def regret(high, factor):
        drift = [{"kind": "jump", "at": 30, "theta0": factor}, WALK]
        keys = CALM | {"theta0": {"uniform": [50, high]}, "grid_points": "continuous"}
        game = npg_jax.make_game("lnpg", **keys, drift=drift)
        step = partial(npg_jax.play_round, game)
        rounds = jax.lax.scan(step, npg_jax.init_state(game, 1), jnp.arange(1, 61))[1]
        return rounds["leader_loss"][-1]

    with jax.enable_x64():
        both, h = quick_jit(jax.value_and_grad(regret, (0, 1))), 1e-6
        (value, slopes), moved = both(90.0, 0.8), [both(90 + h, 0.8)[0], both(90.0, 0.8 + h)[0]]
    assert np.array(slopes) == pytest.approx((np.array(moved) - float(value)) / h, rel=1e-3)


@pytest.mark.slow
def test_an_agent_who_repeats_a_trials_actions_meets_its_markets():
    rounds = moving_trial()
    with jax.enable_x64():
        env = npg_jax.make_env("follower", horizon=500, **MOVING)

        def step(carried, action):
            seen, state, reward, *_ = env.step_env(None, carried[1], action)
            return (seen, state), (carried[0], reward)

        actions = np.stack([rounds["retail_price"], rounds["order"]], axis=1)
        seen, rewards = quick_jit(partial(jax.lax.scan, step))(env.reset(None, trial=3), actions)[1]
    shown = dict(zip(env.observation_names, np.array(seen).T, strict=True))
    assert np.array(rewards) == pytest.approx(rounds["follower_reward"])
    assert shown["wholesale_price"] == pytest.approx(rounds["wholesale_price"])
    assert shown["sigma"] == pytest.approx(rounds["sigma"])


@pytest.mark.slow
def test_the_gpus_loop_gives_the_same_results():
    keys = {"scenarios": scenarios({"a": MOVING}), "policies": ["track"], "precision": "float64"}
    keys |= {"trials": 100, "horizon": 130, "save_trials": True}
    xr.testing.assert_allclose(as_on_a_gpu(keys)[0], npg_jax.simulate(keys), rtol=1e-6, atol=1e-6)


# A user's own drift.

OWN = """\
import jax.numpy as jnp, npg_jax

def step(params, count, view):
    return count + 1, (jnp.where(count + 1 >= params.at, params.size, 1.0), 1.0)

jump = npg_jax.Drift(lambda params: 0, step, options={"at": 100, "size": 0.5})
"""


def own(step, **options):
    return CALM | {"drift": npg_jax.Drift(lambda params: (), step, options)}


@pytest.mark.slow
def test_a_users_jump_plays_as_the_built_in_one_and_an_edit_is_noticed(npg):
    Path("mine.py").write_text(OWN)
    command = ["sweep", write_small(), "--out", "o", "--set", "horizon=200", "--set"]
    command.append("scenarios.a.drift=[{kind: 'mine.py:jump', size: 0.7}]")
    assert npg(*command)[0] == 0
    expected = sweep(CALM | {"drift": [{"kind": "jump", "at": 100, "theta0": 0.7}]})
    for name in ("leader_regret", "order", "equilibrium_profit"):
        xr.testing.assert_allclose(npg_jax.load_results("o")[name], expected[name], rtol=1e-3)
    Path("mine.py").write_text(OWN.replace(">=", ">"))
    status, _, message = npg(*command)
    assert (status, "the code of a has changed" in message) == (2, True)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda p, s, v: (s, 1.0), r"The drift's step must return \(state, \(factor0, factor1\)\)"),
        (lambda p, s, v: (s, (jnp.where(v.round > 7, -1.0, 1.0), 1)), "-1 and 1 in round 8"),
        (lambda p, s, v: (s, (v.round, 1)), "drift: the drift can reach theta0 = 3.65e.04"),
        (lambda p, s, v: (s, (np.random.uniform(1, 1.1), 1)), "is not pure"),  # noqa: NPY002
    ],
)
def test_a_faulty_drift_is_refused_before_play(step, message):
    with pytest.raises(InputError, match=message):
        planned(own(step))


@pytest.mark.slow
def test_a_drift_that_leaves_the_range_in_a_rare_trial_fails_its_cell(tmp_path):
    market = own(lambda p, s, v: (s, (jnp.where(v.random.trial == 90, 9.0, 1.0), 1.0)))
    with pytest.raises(InputError, match="Its drift may have left the markets that suit price_max"):
        sweep(market, trials=100)
    markets = scenarios({"narrow": market, "wide": market | {"price_max": 100}})  # In one job.
    with pytest.warns(UserWarning, match="These cells failed, and have no numbers: narrow/lnpg."):
        results = npg_jax.simulate(scenarios=markets, policies=["lnpg"], trials=100, horizon=200)
    assert npg_jax.write_report(results, tmp_path).is_file()


# What is refused.


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"theta0": {"normal": [1, 2]}}, "theta0: 'normal' is unknown. Did you mean 'uniform'"),
        ({"theta0": "uniform(50, 100)"}, "or a prior: .uniform"),
        ({"theta0": [50, 100]}, "or a prior: .* under `grid`"),
        (
            PRIORS | {"theta1": 0.1, "cost": 250},
            r"cost: must be below price_max, 50. Set \D*2750.$",
        ),
        ({"theta0": {"uniform": 5}}, "uniform takes two numbers"),
        ({"theta0": {"low": 1, "high": 2}}, "or a prior: .uniform"),
        ({"theta0": {"uniform": [90, 60]}}, r"lower end first, as in \[60, 90\]"),
        ({"sigma": {"log_uniform": [0, 2]}}, "needs ends above 0"),
        ({"sigma": {"uniform": [-1, 2]}}, "sigma: must be from 0"),
        ({"kappa": {"uniform": [1, 2]}}, "kappa: must be a finite number"),
        (
            {"theta1": {"uniform": [1, 8]}},
            r"theta1: the prior can reach .* is 73, .*price_max near",
        ),
        ({"theta0": {"uniform": [-5, 80]}}, "theta0: the prior can reach theta0 = -5"),
        ({"cost": 6, "sigma": {"uniform": [1, 90]}}, "sigma: the prior .* would order nothing"),
        (
            {"drift": [JUMP | {"theta0": 6}]},
            "drift: the drift can reach theta0 = 438, theta1 = 7.7",
        ),
        ({"drift": [JUMP], "cost": 7}, "drift: .* cost must be below the choke price, 6.636"),
        ({"drift": [WALK], "theta0": {"uniform": [70, 200]}}, "theta0 = 200, theta1 = 3.5"),
        ({"drift": [CYCLE | {"theta0": 1}]}, "theta0: must be from -0.999 to 0.999"),
        ({"drift": [{"kind": "jump", "theta0": 2}]}, "at: is missing"),
        ({"drift": [{"kind": "jump", "at": 5}]}, "this jump moves nothing"),
        ({"drift": [{"kind": "jmup"}]}, "Did you mean 'jump'"),
        ({"drift": [JUMP | {"sigma": 2}]}, "sigma: is no key of a jump"),
        ({"drift": [{"at": 5}]}, "kind: is missing"),
        ({"drift": 0.3}, "must name a npg_jax.Drift"),
        ({"drfit": []}, "Did you mean 'drift'"),
        ({"drift": [JUMP], "demand": "logit", "midpoint": 8}, "needs linear or exponential demand"),
    ],
)
def test_bad_priors_and_drifts_name_their_key(keys, message):
    with pytest.raises(InputError, match=message):
        planned(CALM | keys)


def test_a_grid_sweeps_a_change_from_the_command_line_and_no_prior():
    study = plan(load("drift", ["grid.drift.0.theta0=[0.1, 0.2]"]))
    assert {dict(x.values.scenario.drift[0].numbers)["theta0"] for x in study.cells} == {0.1, 0.2}
    with pytest.raises(InputError, match="Give each prior a scenario"):
        planned(CALM, grid={"sigma": [PRIORS["sigma"]]})


def test_changes_that_cancel_are_allowed_and_a_late_jump_is_warned_of():
    together = [CYCLE | {"theta0": 0.9, "theta1": 0.9}, JUMP | {"theta0": 30, "theta1": 30}]
    in_turn = [{"kind": "jump", "at": at, "theta0": x} for at, x in ((9, 0.1), (900, 40))]
    assert not planned(CALM | {"drift": together}).warnings
    (warning,) = planned(CALM | {"drift": in_turn}).warnings
    assert "round 900" in warning


SIZES = st.floats(-0.9, 0.9)


@given(st.lists(st.tuples(st.booleans(), st.integers(1, 9), SIZES, SIZES), min_size=1, max_size=5))
def test_no_round_goes_past_the_extreme_factors(changes):
    rounds, found, drift = np.arange(200)[:, None], 1.0, []
    for is_jump, when, *sizes in changes:
        numbers = [when, *(size + is_jump for size in sizes)]
        names = ("at" if is_jump else "period", "theta0", "theta1")
        drift.append(
            Change("jump" if is_jump else "cycle", tuple(zip(names, numbers, strict=True)))
        )
        shape = rounds >= when if is_jump else np.sin(2 * np.pi * rounds / when)
        found = found * (1 + shape * np.array(sizes))
    extremes = np.array(extreme_factors(drift, []))
    for measure in (lambda x: x[:, 0], lambda x: x[:, 1], lambda x: x[:, 0] / x[:, 1]):
        assert measure(extremes).min() / 1.03 <= measure(found).min()
        assert measure(found).max() <= 1.03 * measure(extremes).max()


def test_a_feature_whose_mean_cancels_theta0_is_warned_of_where_float32_must_add_them():
    stamp = {"name": "stamp", "kind": "normal", "mean": 2e9, "effect": 1}
    market = CALM | {"theta0": 73 - 2e9, "features": [stamp]}
    moving = market | {"drift": [{"kind": "cycle", "period": 10, "theta1": 0.1}]}
    (warning,) = planned(moving).warnings
    assert "theta0 and the features' means nearly cancel" in warning
    assert planned(market).warnings == planned(moving, precision="float64").warnings == []
