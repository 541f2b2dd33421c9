"""Several retailers in play, in sweeps and in environments."""

import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from pettingzoo.test import api_test

import npg_jax
import npg_jax.pettingzoo
from npg_jax import InputError
from npg_jax.agents.policies import POLICIES
from npg_jax.errors import Caution
from tests.expected import RETAILERS
from tests.helpers import (
    CALVANO,
    DUOPOLY,
    OTHERS,
    PAPER,
    THREE,
    normals,
    play,
    quick_jit,
    scenarios,
    study,
)

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("quick_compiler")
UNDERCUT = """\
import jax.numpy as jnp
import npg_jax

def step(params, state, offer):
    price = jnp.maximum(offer.rival_prices.min() - params.cut, 1.1 * offer.wholesale_price)
    return state, (price, offer.best_response.order)

follower = npg_jax.Follower(lambda params: (), step, {"cut": 0.05})
"""


def of_each(rounds, name):
    return rounds.filter(regex=rf"^{name}_\d$").to_numpy()


def trace(policy, market, **keys):
    keys = {"trials": 1, "horizon": 120, "precision": "float64"} | keys
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return npg_jax.trace(policies=[policy], scenarios=scenarios({"a": market}), **keys)


@slow
def test_the_preset_agrees_with_an_independent_implementation():
    metrics = ["leader_regret", "leader_regret_realized", "retail_price", "profit_gain"]
    final = npg_jax.simulate("retailers", metrics=metrics).isel(round=-1)
    for scenario, (_, by_policy) in RETAILERS.items():
        for policy, expected in by_policy.items():
            for metric, (mean, error) in zip(metrics, expected, strict=True):
                found = final[metric].sel(scenario=scenario, policy=policy).values
                assert abs(found[0] - mean) < 4 * np.hypot(found[1], error) + 0.005 * abs(mean)


@pytest.mark.usefixtures("unoptimised")
def test_a_trace_adds_up_and_each_retailer_learns_from_his_own_demand():
    """He is checked against least squares, and the metrics against the model's formulas."""
    market = THREE | {"sigma_known": False, "salvage": 0.5}
    rounds = trace({"name": "greedy", "price_noise": 0.03, "deviate_at": 110}, market)
    prices, orders, demands = (of_each(rounds, x) for x in ("retail_price", "order", "demand"))
    a, rivals = rounds[["wholesale_price"]].to_numpy(), (prices.sum(1, keepdims=True) - prices) / 2
    sales = np.clip(demands, 0, orders)
    profits = prices * sales + 0.5 * (orders - sales) - a * orders
    np.testing.assert_allclose(of_each(rounds, "follower_reward"), profits, atol=1e-9)
    sums = np.array([prices.mean(1), orders.sum(1), demands.sum(1), profits.sum(1)]).T
    np.testing.assert_allclose(rounds[["retail_price", "order", "demand", "follower_reward"]], sums)

    opening = rounds["opening"].sum()
    assert np.ptp(prices[:opening], axis=1).max() == 0 < np.ptp(prices[opening:], axis=1).min()
    np.testing.assert_allclose(orders[1:opening], np.maximum(demands[: opening - 1], 0))

    regressors = prices - 1.5 * (rivals - prices)
    means = np.clip((80 - 11 * regressors) / 3, 0, np.maximum(80 - 11 * prices, 0))
    noise = (demands - means) * 3**0.5 / 3.2
    assert abs(np.cov(noise.T) - np.eye(3)).max() < 0.3
    for i in range(3):
        slope, level = np.polyfit(regressors[:-1, i], 3 * demands[:-1, i], 1)
        found = rounds.iloc[-1][[f"{x}_{i + 1}" for x in ("theta0_hat", "theta1_hat", "sigma_hat")]]
        residuals = 3 * demands[:-1, i] - level - slope * regressors[:-1, i]
        assert found.tolist() == pytest.approx(
            [level, -slope, residuals.std(ddof=2) / 3**0.5], 1e-4
        )
    slope, level = np.polyfit(prices.mean(1)[:-1], demands.sum(1)[:-1], 1)
    assert rounds["leader_theta1_hat"].iloc[-1] == pytest.approx(-slope, 1e-4)

    margin = 80 / 11 - a[:, 0]
    nash, cartel = 11 * margin**2 * 2.5 / 3.5**2, 11 * margin**2 / 4
    gains = (((prices - a) * means).sum(1) - nash) / (cartel - nash)
    np.testing.assert_allclose(rounds["profit_gain"], gains, atol=1e-9)
    np.testing.assert_allclose(rounds["rival_price"], rivals[:, 0])
    riskless = (80 / 11 + 1.5 * rivals[108, 0]) / 5 + a[109, 0] / 2
    assert riskless - 0.1 < rounds["deviator_price"][109] < riskless  # Noise lowers his best price.
    assert np.diff(rounds["follower_regret"])[opening:].min() > 0


def test_a_users_follower_is_played_for_each_retailer_with_his_own_state_and_luck():
    def step(params, total, offer):
        total = total + offer.random.uniform()
        return total, (
            offer.rival_prices[-1] / 2 + total / offer.turn.astype(float),
            params.retailers + total,
        )

    def each(field, index):
        return npg_jax.Metric(lambda round: getattr(round.retailers[index], field))

    def lead(params, state, view):
        return state, view.last.retail_prices[2] / 2

    metrics = {f"{x} {i}": each(x, i) for x in ("retail_price", "order") for i in range(3)}
    policy = {"name": "mine", "follower": npg_jax.Follower(lambda params: 0.0, step)}
    policy |= {"leader": npg_jax.Leader(lambda params: (), lead), "opening": "none"}
    rounds = play(policy, THREE | {"cost": 0, "extra_metrics": metrics})
    prices, orders = (
        np.array([rounds[f"{x} {i}"] for i in range(3)]) for x in ("retail_price", "order")
    )
    draws = np.diff(orders - 3, prepend=0)
    assert 0 < draws.min() < draws.max() < 1
    assert abs(np.corrcoef(draws) - np.eye(3)).max() < 0.25
    expected = prices[[2, 2, 1], :-1] / 2 + (orders[:, 1:] - 3) / np.arange(2, 201)
    np.testing.assert_allclose(prices[:, 1:], expected)
    np.testing.assert_allclose(rounds["wholesale_price"][1:], prices[2, :-1] / 2)


@slow
@pytest.mark.parametrize(
    "market",
    [THREE | {"theta0": {"uniform": [60, 100]}}, CALVANO | {"sigma": 0.05, "retailers": 3}],
    ids=["prior", "logit"],
)
def test_the_oracle_plays_the_nash_equilibrium(market):
    rounds = play("oracle", market, horizon=20)
    assert abs(rounds["profit_gain"]).max() < 1e-9
    assert rounds["leader_regret"][-1] < 1e-6 * rounds["leader_reward"].sum()
    assert rounds["leader_regret_realized"][-1] == pytest.approx(
        0, abs=1e-6 * rounds["leader_reward"].sum()
    )
    assert 0 < rounds["follower_regret"][-1] < 0.05 * rounds["follower_reward"].sum()


@slow
@pytest.mark.parametrize("name", ["thompson", "cvp", "ucb_viable"])
def test_other_policies_learn_in_other_units(name):
    market = OTHERS["thousands"] | {"cost": 4, "salvage": 1, "sigma_known": False}
    market |= {"retailers": 2, "substitution": 1}
    rounds, best = play(name, market, horizon=1000, double=False), npg_jax.equilibrium(**market)
    assert np.isfinite([*rounds.values()]).all()
    assert abs(rounds["profit_gain"][-200:].mean()) < 0.7
    assert np.diff(rounds["leader_regret"])[-200:].mean() < 0.05 * best["riskless"]["leader_profit"]


@slow
@pytest.mark.usefixtures("unoptimised")
def test_markets_with_a_prior_and_a_drift_share_a_kernel_and_keep_their_own_substitution():
    market = DUOPOLY | {"theta0": {"uniform": [60, 90]}, "drift": {"kind": "walk", "theta1": 0.01}}
    keys = {
        "policies": ["oracle"],
        "scenarios": scenarios({"a": market}),
        "trials": 16,
        "horizon": 9,
    }
    results = npg_jax.simulate(**keys, grid={"substitution": [0.5, 2, 8]})
    nash, cartel, a = (
        results[f"{x}_price"].sel(statistic="mean", round=9).values.ravel()
        for x in ("retail", "cartel", "wholesale")
    )
    assert (nash - a) / (cartel - a) == pytest.approx([2 / 2.5, 2 / 4, 2 / 10], rel=1e-4)


@slow
def test_a_list_of_followers_that_play_alike_is_that_follower():
    obedient = npg_jax.Follower(
        lambda params: (), lambda params, state, x: (state, x.best_response)
    )
    listed = play({"name": "thompson", "follower": [obedient, "lnpg"]}, DUOPOLY)
    for name, values in play("thompson", DUOPOLY).items():
        np.testing.assert_allclose(listed[name], values, atol=1e-9)


def test_one_retailer_is_the_papers_game_with_the_same_cell():
    usual, spelt = study(PAPER["fig8a"]), study(DUOPOLY | {"retailers": 1})
    assert (spelt.keys, spelt.kernels.keys()) == (usual.keys, usual.kernels.keys())
    assert "profit_gain" not in spelt.metrics
    assert "`substitution` does nothing" in spelt.warnings[0]


def test_one_retailer_meets_a_constant_supplier_and_orders_for_his_noisy_price():
    policy = {"name": "oracle", "leader": "constant", "posted_price": 4, "price_noise": 0.05}
    rounds = play(policy, PAPER["fig8a"] | {"sigma": 0})
    assert (rounds["wholesale_price"] == 4).all()
    assert np.std(rounds["retail_price"] / ((73 / 7 + 4) / 2)) == pytest.approx(0.05, rel=0.15)
    np.testing.assert_allclose(rounds["order"], 73 - 7 * rounds["retail_price"])


@pytest.mark.parametrize(
    ("market", "policy", "message"),
    [
        ({"retailers": 9}, {}, "retailers: must be from 1 to 8"),
        ({"substitution": 0}, {}, "substitution: must be at least 0.01"),
        (
            {"demand": "exponential", "theta0": 4, "sigma": 0.3},
            {},
            "demand: several retailers need",
        ),
        *(
            (keys, {}, f"{next(iter(keys))}: (`sales` )?is not modelled with several retailers")
            for keys in (
                *({key: 0.5} for key in ("buyback", "revenue_share", "shortage", "carryover")),
                *({"fixed_price": 6}, {"holding": 1}, {"noise": "laplace"}, {"observe": "sales"}),
                *({"features": normals(1)}, {"buyback": {"menu": [0, 0.5]}}),
            )
        ),
        *(
            ({}, keys, f"{next(iter(keys))}: this value is not modelled")
            for keys in (
                *({"follower": "exact"}, {"leader_assumes": "exact"}, {"history": 5}),
                *({"risk": 0.5}, {"anticipate": True}, {"informed_follower": True}),
                {"assumed_noise": "scarf"},
            )
        ),
        ({}, {"name": "oful"}, "not modelled with several retailers"),
        ({}, {"name": "track"}, "not modelled with several retailers"),
        ({}, {"name": "unequal"}, "not modelled with several retailers"),
        (CALVANO, {"rivals": "compete"}, "rivals: retailers who fit a line"),
        ({}, {"name": "q_learning"}, "q_learning is a follower. Write"),
        ({}, {"follower": "q_learning", "delta": 0.9}, "δ is `discount`"),
        ({"gamma": 2}, {}, "is `substitution`"),
        ({}, {"deviate_at": 1}, "deviate_at: must be at least 2"),
        ({}, {"leader": "constant"}, "posted_price: is missing"),
        ({}, {"follower": ["lnpg", "cvp", "cvp"]}, "lists 3 retailers, and a scenario has 2"),
        ({}, {"follower": ["lnpg"]}, "a list is for several retailers"),
        ({}, {"follower": ["lnpg", "qlearning"]}, "Did you mean 'q_learning'"),
        ({}, {"follower": ["lnpg", {"name": "cvp"}]}, "Options go beside the list"),
        ({}, {"follower": ["lnpg", "exact"]}, "the exact retailer is not modelled"),
        ({"retailers": 1}, {"follower": "q_learning"}, "a Q-learner needs rivals"),
        ({}, {"follower": "q_learning", "order_noise": 1}, "always places the best order"),
        ({"retailers": 8}, {"follower": "q_learning"}, "tables of one trial take 1.23 TB"),
    ],
)
def test_what_is_not_modelled_is_refused(market, policy, message):
    with pytest.raises(InputError, match=message):
        study(DUOPOLY | market, policies=[{"name": "lnpg"} | policy])


@pytest.mark.parametrize(
    ("market", "policy", "message"),
    [
        (PAPER["fig8a"], {"rivals": "ignore"}, "`rivals` does nothing"),
        (PAPER["fig8a"], {"deviate_at": 5}, "`deviate_at` does nothing"),
        (CALVANO | {"substitution": 1}, {}, "`substitution` does nothing"),
        (DUOPOLY, {"deviate_at": 9}, "leaves no round for an answer"),
        (DUOPOLY, {"follower": "q_learning"}, "try beta: 0.9"),
        (DUOPOLY, {"leader": "constant", "posted_price": 12}, "Keep it below 10.43"),
        (DUOPOLY, {"follower": ["lnpg", "thompson"]}, "play alike"),
        (THREE, {"leader": "constant", "posted_price": 0.5}, "must be from 1 to 50"),
    ],
)
def test_a_setting_that_does_nothing_is_warned_of(market, policy, message):
    (warning,) = study(market, policies=[{"name": "lnpg"} | policy]).warnings
    assert message in warning


def test_under_a_grid_a_list_is_swept_and_a_users_option_keeps_its_name():
    cells = study(DUOPOLY, grid={"follower": ["cvp", "q_learning"]}).cells
    assert [len({*cell.structure.policy.followers(2)}) for cell in cells] == [1, 1]
    assert cells[0].structure.policy.follower is POLICIES["cvp"].follower
    with pytest.raises(InputError, match="Give each object or list an entry"):
        study(DUOPOLY, grid={"follower": [["cvp", "lnpg"]]})

    names = ("retailers", "substitution", "rivals", "price_noise", "deviate_at")

    def step(params, state, offer):
        *_, stock = offer
        return state, (
            5.0,
            stock + sum(getattr(params, x) for x in names) + offer.rival_prices.size,
        )

    follower = npg_jax.Follower(lambda params: (), step, dict.fromkeys(names, 0.5))
    gain = {"profit_gain": npg_jax.Metric(lambda round: round.trade.order)}
    rounds = play({"name": "mine", "follower": follower}, PAPER["fig8a"] | {"extra_metrics": gain})
    assert (rounds["retail_price"][-1], rounds["profit_gain"][-1]) == (5, 2.5)


@slow
@pytest.mark.usefixtures("unoptimised")
def test_different_retailers_are_swept_topped_up_drawn_and_verified(npg):
    Path("undercut.py").write_text(UNDERCUT)
    policy = {"name": "meeting", "follower": ["undercut.py:follower", "q_learning"], "prices": 4}
    config = {
        "trials": 20,
        "horizon": 150,
        "block_size": 16,
        "scenarios": scenarios({"a": DUOPOLY}),
    }
    Path("c.yaml").write_text(json.dumps(config | {"policies": [policy | {"deviate_at": 123}]}))
    status, output, _ = npg("sweep", "c.yaml", "--out", "out")
    assert (status, "profit_gain" in output) == (0, True)
    assert {"a-competition.png", "a-deviation.pdf"} <= {x.name for x in Path("out").iterdir()}
    assert "cartel" in Path("out/report.html").read_text()
    for folder in ("out", "whole"):
        assert npg("sweep", "c.yaml", "--out", folder, "--set", "trials=48", "--no-plots")[0] == 0
    added, whole = (npg_jax.load_results(x).sel(statistic="mean") for x in ("out", "whole"))
    xr.testing.assert_allclose(added["profit_gain"], whole["profit_gain"], rtol=1e-4, atol=1e-5)
    assert {*range(122, 139)} <= {*added["round"].values}
    status, _, message = npg("verify", "out")
    assert (status, "undercut.py" in message) == (2, True)
    assert npg("verify", "out", "--run-code")[0] == 0

    Path("undercut.py").write_text(UNDERCUT.replace("1.1", "1.2"))
    status, _, message = npg("sweep", "c.yaml", "--out", "out", "--set", "trials=48")
    assert (status, "the code of meeting has changed" in message) == (2, True)


@slow
@pytest.mark.usefixtures("unoptimised")
def test_a_grid_over_the_number_of_retailers_stops_at_a_tolerance_and_is_drawn(tmp_path):
    keys = {
        "policies": [{"name": "lnpg", "deviate_at": 40}],
        "scenarios": scenarios({"a": DUOPOLY}),
    }
    grid = {"retailers": [1, 2], "substitution": [1, 3]}
    results = npg_jax.simulate(trials=4000, horizon=60, tolerance=0.05, grid=grid, **keys)
    assert results["trials_played"].max() < 4000
    gains = results["profit_gain"].sel(statistic="mean", round=60).squeeze()
    assert gains.isnull().values.tolist() == [[True, True], [False, False]]
    page = npg_jax.write_report(results, tmp_path).read_text()
    assert page.count(">cartel<") == 2
    assert (tmp_path / "a-competition.png").exists()


@slow
@pytest.mark.filterwarnings(
    "ignore:(We recommend agents|Agents have different|Observations are diff)"
)
def test_in_pettingzoo_each_retailer_is_an_agent_who_sees_only_last_prices():
    env = npg_jax.pettingzoo.env(horizon=10, retailers=3, substitution=2)
    assert env.possible_agents == ["leader", "follower_1", "follower_2", "follower_3"]
    with pytest.warns(Caution, match="unknown option"):
        api_test(env, num_cycles=30)

    actions = dict(zip(env.possible_agents, [[-0.2], [-0.6, 0], [0, 0], [0.5, 0]], strict=True))
    env.reset(options={"trial": 0})
    env.step(np.array(actions["leader"]))
    before = env.observe("follower_3")
    for agent in ("follower_1", "follower_2"):
        env.step(np.array(actions[agent]))
    np.testing.assert_array_equal(env.observe("follower_3"), before)
    env.step(np.array(actions["follower_3"]))
    seen = dict(zip(env.observation_names["follower_3"], env.observe("follower_3"), strict=True))
    assert seen["last_price_follower_1"] < seen["last_price_follower_2"] < seen["last_retail_price"]

    # Agents that take the same actions in a sweep earn the same.
    leader, *others = (npg_jax.Agent(lambda _, x=x: jnp.array(x, float)) for x in actions.values())
    policy = {"name": "lnpg", "leader": leader, "follower": others}
    info = env.infos["leader"]
    swept = trace(policy, DUOPOLY | {"retailers": 3}, precision="float32").iloc[info["round"] - 1]
    for agent in env.possible_agents:
        earned = swept["leader_reward" if agent == "leader" else f"follower_reward_{agent[-1]}"]
        assert env.rewards[agent] * info[f"{agent}_reward_scale"] == pytest.approx(earned, 1e-3)


def test_an_environment_of_one_seat_refuses_several_retailers():
    with pytest.raises(InputError, match=r"use npg_jax\.pettingzoo\.env"):
        npg_jax.make_env("leader-v1", **DUOPOLY)


@slow
def test_a_trained_agent_keeps_its_seat_beside_the_one_that_is_open():
    policy = {"name": "lnpg", "follower": npg_jax.Agent(lambda _: jnp.array([-1.0, 0.0]))}
    env = npg_jax.make_env("leader-v1", policy, **PAPER["fig8a"])
    state = quick_jit(env.reset)(jax.random.key(0))[1]
    info = quick_jit(env.step_env)(None, state, 0.0)[-1]
    assert info["retail_price"] == pytest.approx(info["wholesale_price"])


@slow
def test_the_nash_price_has_its_gradients():
    def price(substitution, posted_price):
        policy = {"name": "oracle", "leader": "constant", "posted_price": posted_price}
        game = npg_jax.make_game(policy, **DUOPOLY | {"substitution": substitution})
        return npg_jax.play_round(game, npg_jax.init_state(game, 0), 1)[1]["retail_price"]

    assert quick_jit(jax.grad(price, (0, 1)))(2.0, 4.0) == pytest.approx(((4 - 73 / 7) / 16, 0.75))
