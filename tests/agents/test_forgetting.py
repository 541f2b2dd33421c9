"""The option `forgetting`, against weighted ridge regression in plain NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import npg_jax
from npg_jax import InputError, Leader, Metric
from npg_jax.agents.estimators import Ridge, Row
from npg_jax.agents.regression import FeatureRegression, RidgeRegression
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from tests.helpers import OTHERS, PAPER, normals, play, quick_jit, scenarios

MARKET = PAPER["fig8a"]
UNKNOWN_SIGMA = {"sigma_known": False}
KEYS = {"scenarios": scenarios({"a": MARKET}), "trials": 16, "horizon": 20}
SHOWN = {
    "theta0": Metric(lambda round: round.confidence_set.theta0),
    "theta1": Metric(lambda round: round.confidence_set.theta1),
    "sigma": Metric(lambda round: round.belief.sigma),
    "choke": Metric(lambda round: round.belief.choke_price),
    "is_opening": Metric(lambda round: round.is_opening),
    "feature": Metric(lambda round: round.features.sum()),
}
slow = partial(pytest.param, marks=pytest.mark.slow)


def weighted_ridge(x, y, weights, ridge):
    """θ̂ by least squares on the rows and the penalties, which never forms the normal equations."""
    roots, size = np.sqrt(weights), x.shape[1]
    rows = np.vstack([roots[:, None] * x, np.sqrt(ridge) * np.eye(size)])
    return np.linalg.lstsq(rows, np.append(roots * y, np.zeros(size)))[0]


def regressed(features, prices, demands, kept, ridge):
    """The built-in regression's coefficients, if each row discounts the earlier ones."""
    count = features.shape[1]
    model = RidgeRegression(Ridge(ridge, ridge), is_weighted=True)
    model = FeatureRegression(model.ridge, count) if count else model

    def observe(state, row):
        return model.update(model.forget(state, kept), Row(tuple(row[0]), *row[1:], True)), None

    state, _ = jax.lax.scan(observe, model.init(), (features, prices, demands))
    return jnp.array(model.fit(state, [0.0] * count).theta)


REGRESSED = quick_jit(regressed)


def error_of_regression(features, prices, demands, kept, ridge, function=REGRESSED):
    """The distance ‖θ̂ − θ̂ of NumPy‖_V. At σ it would be one standard error."""
    x = np.column_stack([np.ones(len(prices)), features, -prices]).astype(float)
    weights = float(kept) ** np.arange(len(prices))[::-1]
    expected = weighted_ridge(x, demands.astype(float), weights, ridge)
    error = np.array(function(features, prices, demands, kept, ridge)) - expected
    return np.sqrt(weights @ (x @ error) ** 2 + ridge * error @ error)


@pytest.mark.parametrize("count", [0, 2])
@given(st.integers(0, 2**32), st.floats(0.01, 1), st.sampled_from([1e-6, 1.0, 100.0]))
def test_the_rows_are_discounted_and_the_ridge_is_not(count, seed, kept, ridge):
    table = np.random.default_rng(seed).uniform(0, 20, (50, count + 2))
    with jax.enable_x64(True):
        assert error_of_regression(table[:, 2:], *table.T[:2], kept, ridge) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize("kept", [0.5, 0.99, 0.9999, 0.999999])
@pytest.mark.parametrize("swing", [0, 1e-3, 0.1])
def test_float32_follows_float64_over_100000_settled_prices(count, kept, swing):
    random, rounds = np.random.default_rng(0), 100_000
    prices = np.append(np.linspace(1, 9, 8), random.normal(7.5, swing, rounds - 8))
    features = random.normal(size=(rounds, count))
    demands = 8000 - 600 * prices + 100 * features.sum(axis=1) + random.normal(0, 250, rounds)
    arrays = map(np.float32, (features, prices, demands, kept))
    assert error_of_regression(*arrays, 1e-6, jax.jit(regressed)) < 0.005 * 250


@pytest.mark.parametrize(
    ("policy", "market"),
    [
        ({"name": "lnpg"}, PAPER["fig8c"] | UNKNOWN_SIGMA),
        slow({"name": "unequal", "ridge": 0.01}, OTHERS["thousands"] | {"cost": 3}),
        slow({"name": "cvp", "ridge": 0.01}, MARKET | {"features": normals(4)} | UNKNOWN_SIGMA),
        slow(
            {"name": "thompson"},
            {"demand": "exponential", "theta0": 4, "theta1": 0.3, "sigma": 0.2, "kappa": 0.1},
        ),
    ],
)
def test_each_round_of_a_game_has_the_weighted_ridge_estimate(policy, market):
    rounds = play(policy | {"forgetting": 0.95}, market | {"extra_metrics": SHOWN})
    is_log, prices = "demand" in market, rounds["retail_price"]
    columns = [rounds["feature"]] if "features" in market else []
    x = np.column_stack([np.ones(200), *columns, -prices])
    y = np.log(rounds["demand"]) + market["sigma"] ** 2 / 2 if is_log else rounds["demand"]
    weights = np.zeros(200)
    for t in range(200):
        theta = weighted_ridge(x, y, weights, policy.get("ridge", 1e-6))
        found = rounds["theta0"][t], rounds["theta1"][t]
        assert found == pytest.approx((x[t, :-1] @ theta[:-1], theta[-1]), rel=1e-6, abs=1e-9)
        if "sigma_known" in market and t > 5:
            variance = weights @ (y - x @ theta) ** 2 / max(weights.sum() - len(theta), 1)
            assert rounds["sigma"][t] == pytest.approx(np.sqrt(variance), rel=1e-6)
        sells = rounds["wholesale_price"][t] < rounds["choke"][t] and x[t] @ theta > 0
        if rounds["is_opening"][t] or is_log or sells:
            weights *= 1 if rounds["is_opening"][t] else 0.95
            weights[t] = 1
    assert weights.sum() == pytest.approx(20, abs=0.5)


@pytest.mark.slow
def test_a_history_is_forgotten_only_once_play_has_begun():
    belief = npg_jax.Belief(lambda _: 0.0, lambda _, __, seen: (seen.estimate.weight, (73, 7)))
    policy = {"name": "a", "belief": belief, "opening": "none", "history": 50, "forgetting": 0.9}
    game = npg_jax.make_game(policy, **MARKET)
    state, step = npg_jax.init_state(game, 0), quick_jit(npg_jax.play_round)
    for t, weight in enumerate([50, 46, 42.4], 1):
        state, _ = step(game, state, t)
        assert state.players.learners[0].belief == pytest.approx(weight)


@pytest.mark.slow
def test_with_only_sales_the_estimates_stay_near_the_truth():
    market = MARKET | {"observe": "sales", "sigma_known": False, "extra_metrics": SHOWN}
    policy = {"name": "cvp", "forgetting": 0.995, "dither": 0.5, "decay": 0}
    rounds = play(policy, market, horizon=20_000, double=False)
    for name in ("theta0", "theta1", "sigma"):
        assert rounds[name][1000:].mean() == pytest.approx(MARKET[name], rel=0.05)


@pytest.mark.slow
def test_the_gradient_is_that_of_finite_differences():
    def regret(forgetting):
        policy = {"name": "greedy", "forgetting": forgetting}
        game = npg_jax.make_game(policy, **MARKET, grid_points="continuous")
        step, start = partial(npg_jax.play_round, game), npg_jax.init_state(game, 0)
        return jax.lax.scan(step, start, jnp.arange(1, 61))[1]["follower_regret"][-1]

    with jax.enable_x64(True):
        both = quick_jit(jax.value_and_grad(regret))
        for at in (0.97, 1.0):
            slope = float(both(at + 1e-7)[0] - both(at - 1e-7)[0]) / 2e-7
            assert abs(slope) > 1
            assert float(both(at)[1]) == pytest.approx(slope, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Trials were lost", "ignore:The retailer beat")
def test_regret_after_a_fall_in_demand_matches_an_independent_simulation():
    market = MARKET | {"drift": [{"kind": "jump", "at": 400, "theta0": 0.7}]}
    expected = {"leader_regret": 2716.43, "leader_regret_realized": 5839.35, "leader_loss": 0.04402}
    results = npg_jax.simulate(
        policies=[{"name": "lnpg", "forgetting": 0.995}],
        scenarios=scenarios({"drop": market}),
        trials=20_000,
        horizon=1000,
        metrics=list(expected),
    )
    final = results.sel(statistic="mean", round=1000)
    assert {name: final[name].item() for name in expected} == pytest.approx(expected, rel=0.03)


def test_the_default_is_not_compiled_in_and_a_grid_below_it_compiles_once():
    plain = plan(load(KEYS | {"policies": ["lnpg"]}))
    swept = plan(load(KEYS | {"policies": ["lnpg"], "grid": {"forgetting": [1, 0.99, 0.9]}}))
    one, *lower = (cell.structure for cell in swept.cells)
    assert (one, swept.keys[0]) == (plain.cells[0].structure, plain.keys[0])
    assert lower[0] == lower[1] != one
    assert len({*swept.keys}) == 3
    assert "forgetting" not in npg_jax.make_game("lnpg", **MARKET).options


@pytest.mark.parametrize("value", [0, 1.01, "often"])
def test_a_value_that_is_no_share_is_refused(value):
    with pytest.raises(InputError, match="forgetting: must be"):
        npg_jax.make_game({"name": "lnpg", "forgetting": value}, **MARKET)


def test_the_oracle_warns_that_it_has_nothing_to_forget():
    with pytest.warns(UserWarning, match="`forgetting` does nothing in oracle"):
        npg_jax.make_game({"name": "oracle", "forgetting": 0.9}, **MARKET)


def test_a_users_option_of_that_name_is_not_the_built_in_one():
    leader = Leader(lambda _: (), lambda params, s, _: (s, params.forgetting), {"forgetting": 0.5})
    policies = ["lnpg", {"name": "a", "leader": leader}]
    cells = plan(load(KEYS | {"policies": policies, "grid": {"forgetting": [4]}})).cells
    assert [cell.values.options["forgetting"] for cell in cells] == [1, 4]
    game = npg_jax.make_game(policies[1], **MARKET)
    assert game.players.learners[0].forgetting is None
