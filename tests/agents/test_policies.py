"""Whole policies, on what theory or their targets say of them."""

import numpy as np
import pytest
from scipy.special import ndtri

import experiments.markets.__main__ as markets
import npg_jax
from npg_jax.agents.policies import POLICIES
from tests import reference
from tests.helpers import OTHERS, PAPER, play, scenarios, slope

CURVED = {"demand": "exponential", "theta0": 4, "theta1": 0.25, "sigma": 0.3, "kappa": 0.05}


@pytest.mark.parametrize(
    "policy",
    [x if x in ("lnpg", "ucb") else pytest.param(x, marks=pytest.mark.slow) for x in POLICIES],
)
def test_every_policy_stays_finite_and_legal_in_extreme_markets(policy):
    extremes = [
        {"theta0": 73, "theta1": 7, "sigma": 0, "kappa": 0},
        {"theta0": 1, "theta1": 2, "sigma": 50, "kappa": 2},
        {"theta0": 1e9, "theta1": 2e7, "sigma": 1e7, "kappa": 1e6},
        {"theta0": 1e-3, "theta1": 1e-4, "sigma": 1e-4, "kappa": 1e-5},
    ]
    for market in extremes:
        rounds = play(policy, market, double=False)
        assert np.isfinite(list(rounds.values())).all()
        for price in (rounds["wholesale_price"], rounds["retail_price"]):
            assert 0 <= price.min() <= price.max() <= 50.00001
        assert rounds["order"].min() >= 0
        assert np.diff(rounds["leader_regret"]).min() >= -1e-6 * rounds["leader_regret"][-1]


@pytest.mark.slow
@pytest.mark.parametrize("market", [PAPER["fig8c"], CURVED])
def test_the_oracle_plays_the_equilibrium_from_the_first_round(market):
    for rule in ("riskless", "exact"):
        rounds = play({"name": "oracle", "follower": rule}, market)
        solved = npg_jax.equilibrium(**{k: v for k, v in market.items() if k != "kappa"})[rule]
        for action in ("wholesale_price", "retail_price", "order"):
            assert rounds[action] == pytest.approx(solved[action], rel=3e-5)
        assert rounds["leader_regret"][-1] / 200 < 1e-7 * solved["leader_profit"]
    assert abs(rounds["follower_regret"][-1] / 200) < 1e-5 * solved["follower_profit"]


@pytest.mark.slow
def test_a_mistaken_leader_loses_epsilon_hat_a_round():
    policy = {"name": "oracle", "follower": "exact", "leader_assumes": "riskless"}
    regret = play(policy, PAPER["fig8a"])["leader_regret"][-1]
    assert regret / 200 == pytest.approx(npg_jax.equilibrium(73, 7, 3.2)["epsilon_hat"], rel=1e-4)


@pytest.mark.slow
def test_a_learning_exact_followers_regret_vanishes():
    regret = play({"name": "lnpg", "follower": "exact"}, PAPER["fig8a"], 5000)["follower_regret"]
    early, late = np.diff(regret)[[50, -1]]
    assert late < early / 10


def test_greedy_is_lnpg_without_optimism_and_is_right_without_noise():
    greedy, lnpg = play("greedy", PAPER["fig5"]), play("lnpg", PAPER["fig5"] | {"kappa": 0})
    assert greedy["order"] == pytest.approx(lnpg["order"], rel=1e-9)
    assert play("greedy", PAPER["fig8c"] | {"sigma": 0})["wholesale_price"][-1] == pytest.approx(4)


def test_thompson_draws_from_the_posterior():
    market, normals = PAPER["fig8a"], ndtri(reference.uniforms(0, 0, np.arange(1, 201), stream=1))
    rounds = play("thompson", market)

    def believe(learner, t):
        theta, gram = learner.fit()
        root = np.linalg.inv(np.linalg.cholesky(gram).T)  # Times its transpose, this is V⁻¹.
        return learner.optimistic(0, theta + market["sigma"] * root @ normals[:, t - 1])

    prices = [
        (b.riskless_price(a), p) for _, _, b, a, p, _ in reference.replay(market, rounds, believe)
    ]
    assert len(prices) > 180
    np.testing.assert_allclose(*np.transpose(prices), rtol=1e-7)


def test_equal_information_is_lnpg():
    unequal, lnpg = (play(policy, PAPER["fig5"]) for policy in ("unequal", "lnpg"))
    for name, values in lnpg.items():
        assert unequal[name] == pytest.approx(values, rel=1e-12)
    assert (unequal["order_low"] <= unequal["order_high"])[50:].all()
    assert unequal["order_high"][50:] == pytest.approx(unequal["order"][50:])


@pytest.mark.slow
def test_oful_covers_the_truth_and_its_regret_falls():
    results = npg_jax.simulate(
        scenarios=scenarios(PAPER | {"noisy": OTHERS["noisy"]}),
        policies=["oful"],
        trials=256,
        horizon=10_000,
    )
    assert (results["coverage"].sel(statistic="mean", round=10_000) >= 0.95).all()
    late = slope(results, "leader_regret", 9000, 10_000)
    fig5, *others = (late / results["equilibrium_profit"]).values.ravel()
    assert fig5 < 0.053  # This market's mean is at 5%, so its sampling error is allowed for.
    assert max(others) < 0.05
    *papers, noisy = (late / slope(results, "leader_regret", 2000, 9000)).values.ravel()
    assert max(papers) < 0.95
    assert noisy < 1.05  # In this market the regret a round is level within the horizon.


@pytest.mark.slow
def test_cvp_keeps_its_prices_apart_where_a_myopic_retailers_settle():
    def added_spread(policy, market):
        prices = play(policy, market, horizon=4000)["retail_price"]
        return prices[2000:].var()

    for market in (PAPER["fig8a"], CURVED):
        assert added_spread("cvp", market) > 100 * added_spread("greedy", market)


@pytest.mark.slow
def test_cvp_explores_by_discounts_under_linear_demand_and_both_ways_otherwise():
    # The same swing about the riskless price would cost him more than it does about a lower one.
    market, true = PAPER["fig8a"], reference.truth(**PAPER["fig8a"])
    rounds = play("cvp", market, horizon=4000)
    a, prices = rounds["wholesale_price"][-2:], rounds["retail_price"][-2:]
    myopic = (rounds["choke_error"][-2:] + true.choke + a) / 2
    swing = prices - prices.mean()
    assert prices.mean() < myopic.mean() - 0.1 * abs(swing[0])
    centred = true.riskless_price(a)
    discounted = centred * prices.mean() / myopic.mean()
    assert true.profit(a, discounted + swing).sum() > true.profit(a, centred + swing).sum()

    curved = play("cvp", CURVED)
    moves = curved["retail_price"] - (curved["choke_error"] + 4 + curved["wholesale_price"])
    assert moves[-2] * moves[-1] < 0
    assert abs(moves[-2:].sum()) < 0.05 * abs(moves[-1])


@pytest.mark.slow
def test_cvp_meets_its_targets():
    keys = {"trials": 512, "horizon": 100_000, "grid_points": 50_001}
    ratios = markets.ratios(npg_jax.simulate("paper", policies=["lnpg", "cvp"], **keys))
    assert (ratios.max(1) <= [0.5, 0.5, 1.15, 1.15, 4.5]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
def test_exponential_demand_is_learnt():
    keys = {"scenarios": [{"name": "curved", **CURVED}], "trials": 256, "horizon": 1000}
    results = npg_jax.simulate(policies=["lnpg", "cvp"], **keys)
    assert (slope(results, "leader_regret", 900, 1000) < 0.01 * results["equilibrium_profit"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("market", [PAPER["fig5"], PAPER["fig8a"] | {"cost": 3}, CURVED])
def test_piyavskii_plays_the_same_prices_in_either_precision(market):
    """Rounding differs far more between the precisions than between two versions of JAX."""
    trials = [
        [play("piyavskii", market, trial=k, double=d) for d in (False, True)] for k in range(12)
    ]
    prices = np.array([[rounds["wholesale_price"] for rounds in pair] for pair in trials])
    assert np.isclose(prices[:, 0], prices[:, 1], rtol=1e-3).all(axis=1).sum() >= 11
