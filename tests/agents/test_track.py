"""The policy `track`: its filters against textbook ones in NumPy, its play, and its targets."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import experiments.drift.__main__ as drift
import npg_jax
from npg_jax.agents.estimators import Row
from npg_jax.numerics.sums import FOLD_EVERY
from tests.helpers import PAPER, normals, play, quick_jit, scenarios, slope

MARKET = PAPER["fig8a"]
OPENING = 8
slow = partial(pytest.param, marks=pytest.mark.slow)


def jump(at=100, **factors):
    return {"drift": [{"kind": "jump", "at": at, **factors}]}


def kalman_mixture(x, y, sigma):
    """Return θ̂ and the variance of θ̂1 after each row, and the number of alarms."""
    models = [(False, 0), (True, 0), (True, 0.004)]
    prior = chances = np.array([0.495, 0.495, 0.01])
    size, found, alarms = x.shape[1], [], 0
    gram = 1e-6 * np.eye(size) + x[:OPENING].T @ x[:OPENING]
    means = np.tile(np.linalg.solve(gram, x[:OPENING].T @ y[:OPENING]), (3, 1))
    covariances, cusums = np.tile(sigma**2 * np.linalg.inv(gram), (3, 1, 1)), np.zeros((3, 2))
    for row, demand in zip(x[OPENING:], y[OPENING:], strict=True):
        chances = chances + 1e-5 * (prior - chances)
        for k, (jumps, step) in enumerate(models):
            mean, covariance = means[k], covariances[k]
            predicted, deviation = row @ mean, np.sqrt(sigma**2 + row @ covariance @ row)
            z = (demand - predicted) / deviation
            chances[k] *= np.exp(-min(z * z, 40) / 2) / deviation
            cusums[k] = np.maximum(cusums[k] + [z, -z] - 0.2, 0)
            level, tilt = step, 0
            if jumps and cusums[k].max() > 19:
                cusums[k], alarms = 0, alarms + 1
                level, tilt = 0.1, 0.4 * mean[-1] * (demand + 4 * sigma > abs(predicted) / 2)
            turn = covariance[-1] / covariance[-1, -1]  # It leaves the best known demand as it is.
            covariance += tilt**2 * np.outer(turn, turn)
            covariance[0, 0] += (level * (row[:-1] @ mean[:-1])) ** 2
            gain = covariance @ row / (sigma**2 + row @ covariance @ row)
            mean += gain * (demand - predicted)
            covariance -= np.outer(gain, covariance @ row)
        chances /= chances.sum()
        found.append([*chances @ means, chances @ covariances[:, -1, -1]])
    return np.array(found), alarms


def filtered(x, y, sigma):
    """Return the same numbers from the policy's own estimator."""
    count = x.shape[1] - 2
    game = npg_jax.make_game("track", **MARKET | {"sigma": sigma}, features=normals(*[1] * count))
    estimator = game.players.learners[0].estimator

    def observe(state, seen):
        t, row, demand = seen
        row = Row(tuple(row[1:-1]), -row[-1], demand, jnp.asarray(True), is_opening=t < OPENING)
        state = estimator.update(state, row)
        state = jax.lax.cond(t % FOLD_EVERY == 0, estimator.fold, lambda same: same, state)
        fit = estimator.fit(state, [0.0] * count)
        return state, jnp.array([*fit.theta, sigma**2 / fit.estimate.spread])

    scan = quick_jit(lambda *rows: jax.lax.scan(observe, estimator.init(), rows)[1])
    return np.asarray(scan(jnp.arange(len(y)), x, y))[OPENING:]


def sales(rounds, features, sigma, scale):
    """Return rows at settled prices, from a line whose θ0 is `scale` times 73."""
    random = np.random.default_rng(features)
    prices = np.append(np.linspace(0.5, 7, OPENING), random.uniform(4, 5, rounds - OPENING))
    x = np.column_stack([np.ones(rounds), random.normal(size=(rounds, features)), -prices])
    return x, 73 * scale + x[:, 1:] @ [*[2] * features, 7] + sigma * random.normal(size=rounds)


@pytest.mark.parametrize("features", [0, slow(2)])
def test_the_filters_are_the_textbooks(features):
    scale = np.concatenate([np.ones(200), np.full(200, 1.1), np.linspace(0.5, 0.9, 400)])
    x, y = sales(800, features, 2.0, scale)
    expected, alarms = kalman_mixture(x, y, 2.0)
    assert alarms >= 6
    with jax.enable_x64(True):
        np.testing.assert_allclose(filtered(x, y, 2.0), expected, rtol=1e-7)


@pytest.mark.slow
def test_float32_keeps_its_digits_for_100_000_rounds():
    x, _ = sales(100_000, 0, 0.7, 1.0)
    y = 73 + 7 * x[:, -1] + 0.7 * (-1.0) ** np.arange(len(x))  # No alarm restarts a filter.
    with jax.enable_x64(True):
        double = filtered(x, y, 0.7)[-1]
    single = filtered(x, y, 0.7)[-1]
    assert abs(single[1] - double[1]) < 0.01 * np.sqrt(double[2])
    np.testing.assert_allclose(single, double, rtol=1e-3)


@pytest.mark.slow
def test_play_is_the_same_in_any_units():
    usual = play("track", MARKET | jump(theta0=0.8), 400)
    for price, quantity in [(1e-3, 1e4), (1e3, 1e-3)]:
        keys = {"theta0": 73 * quantity, "theta1": 7 * quantity / price, "sigma": 3.2 * quantity}
        other = play("track", MARKET | keys | {"price_max": 50 * price} | jump(theta0=0.8), 400)
        assert other["retail_price"] / price == pytest.approx(usual["retail_price"], rel=1e-6)
        assert other["order"] / quantity == pytest.approx(usual["order"], rel=1e-5)


@pytest.mark.parametrize("factors", [(0.3, 1), (1.8, 1), (0.6, 0.6), (0.3, 0.3), (1, 3), (1, 0.5)])
def test_without_noise_it_finds_the_new_line_within_100_rounds(factors):
    market = MARKET | {"sigma": 0} | jump(theta0=factors[0], theta1=factors[1])
    error = play("track", market, 400)["choke_error"] / (73 / 7 * factors[0] / factors[1])
    assert abs(error[200:]).max() < 0.01


def test_the_retailer_probes_after_a_jump_and_then_stops():
    market = MARKET | jump(at=500, theta0=0.6, theta1=0.6)

    def probes(policy):
        rounds = play(policy, market, 1000)
        riskless = (73 / 7 + rounds["choke_error"] + rounds["wholesale_price"]) / 2
        return rounds["retail_price"] > riskless

    probed = probes("track")
    assert not probed[300:499].any()
    assert probed[500:600].sum() >= 5
    assert not probed[900:].any()
    assert not probes({"name": "track", "slope_tolerance": 1000})[20:].any()


@pytest.mark.slow
def test_a_belief_that_gives_no_standard_error_is_refused():
    belief = npg_jax.Belief(lambda params: (), lambda _, state, seen: (state, seen.estimate[:2]))
    with pytest.raises(npg_jax.InputError, match="needs the slope's standard error"):
        play({"name": "mine", "base": "track", "belief": belief}, MARKET)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
def test_it_meets_its_targets():
    """The manual finds that 1 random market in 100 misses a target.

    At that rate, two or more of ten miss with a chance of 0.4%, so nine must meet every target.
    """
    regrets = drift.regrets([*drift.PAPER, *drift.movable_markets(10, 0)], ["lnpg", "track"], 128)
    meets = (regrets[:, :, 1] / regrets[:, :, 0] <= drift.TARGETS).all((1, 2))
    assert meets[:4].all()
    assert meets[4:].sum() >= 9


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
@pytest.mark.parametrize(
    ("options", "keys"),
    [
        ({}, {"cost": 2, "salvage": 1, "sigma_known": False, "observe": "sales"}),
        ({"opening": "none", "history": 12}, {"features": normals(3)}),
        (
            {},
            {"demand": "exponential", "theta0": {"uniform": [3, 5]}, "theta1": 0.25, "sigma": 0.2},
        ),
        ({"follower": "exact"}, {"theta0": {"uniform": [60, 90]}}),
    ],
    ids=["costs and sales", "features and history", "exponential and prior", "exact and prior"],
)
def test_it_recovers_in_the_wider_markets(options, keys):
    results = npg_jax.simulate(
        scenarios=scenarios({"moving": MARKET | keys | jump(at=300, theta1=1.4)}),
        policies=[{"name": "track", **options}],
        trials=64,
        horizon=1000,
        quantile_trials=0,
    )
    assert slope(results, "leader_regret", 900, 1000) < 0.01 * results["equilibrium_profit"]


@pytest.mark.slow
def test_regret_has_the_gradient_that_differences_give():
    def regret(theta0):
        keys = MARKET | {"theta0": theta0, "grid_points": "continuous"} | jump(50, theta0=0.8)
        game = npg_jax.make_game("track", **keys)
        step, start = partial(npg_jax.play_round, game), npg_jax.init_state(game, 0)
        return jax.lax.scan(step, start, jnp.arange(1, 101))[1]["leader_regret"][-1]

    with jax.enable_x64(True):
        function = quick_jit(lambda theta0: jnp.array(jax.jvp(regret, [theta0], [1.0])))
        (low, gradient), (high, _) = np.array([function(73.0), function(73.0 + 1e-6)])
    assert gradient == pytest.approx((high - low) / 1e-6, rel=1e-3)


def test_recovery_is_counted_from_the_jump_to_the_last_costly_round():
    losses = np.zeros(drift.HORIZON)
    losses[:20] = 1
    assert drift.recovery(losses) == "0"
    losses[[drift.JUMP - 1, drift.JUMP + 28]] = 0.02
    assert drift.recovery(losses) == "30"
    losses[-1] = 0.02
    assert drift.recovery(losses) == "never"


@pytest.mark.slow
def test_forgetting_bounds_what_every_filter_remembers():
    def weight(forgetting):
        metrics = {"rows": npg_jax.Metric(lambda round: round.confidence_set.weight)}
        policy = {"name": "track", "forgetting": forgetting}
        return play(policy, PAPER["fig8a"] | {"extra_metrics": metrics}, horizon=400)["rows"][-1]

    assert weight(0.95) <= 1.001 / (1 - 0.95) < 100 < weight(1)
