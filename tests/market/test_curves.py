"""Curves that are not lines, against brute force."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import npg_jax
from tests.helpers import play

MARKETS = [
    {"theta0": 80, "theta1": 0.4, "midpoint": 5, "sigma": 3},
    {"theta0": 9000, "theta1": 3, "midpoint": 4, "sigma": 900},
]


def brute_force(theta0, theta1, midpoint, sigma):
    """The riskless follower's price and the leader's profit, for any wholesale price."""

    def answer(a):
        # (p − a)·Γ(p) peaks where θ1·(p − a)·(1 − Γ/θ0) = 1, which Lambert's W solves.
        price = a + (1 + special.lambertw(np.exp(theta1 * (midpoint - a) - 1)).real) / theta1
        mean = theta0 * special.expit(theta1 * (midpoint - price))
        return price, a * np.maximum(stats.norm.ppf(1 - a / price, mean, sigma), 0)

    return answer


@pytest.mark.parametrize("market", MARKETS)
def test_the_logit_equilibrium_and_regret(market):
    answer, solved = brute_force(**market), npg_jax.equilibrium(**market, demand="logit")
    best = optimize.minimize_scalar(lambda a: -answer(a)[1], bounds=(0.1, 2 * market["midpoint"]))
    found = solved["riskless"]
    assert found["wholesale_price"] == pytest.approx(best.x, rel=1e-4)
    assert found["leader_profit"] == pytest.approx(-best.fun, rel=1e-7)
    assert solved["exact"]["follower_profit"] > 0
    share = special.expit(
        market["theta1"] * (market["midpoint"] - np.array([solved["choke_price"], 0]))
    )
    assert share[0] / share[1] == pytest.approx(1e-3)

    rounds = play("lnpg", market | {"demand": "logit", "kappa": 0.1})
    regret = np.cumsum(-best.fun - answer(rounds["wholesale_price"])[1])
    assert rounds["leader_regret"] == pytest.approx(regret, rel=1e-3)


@pytest.mark.parametrize("rule", ["riskless", "exact"])
def test_the_oracle_knows_the_curve(rule):
    solved = npg_jax.equilibrium(**MARKETS[0], demand="logit")[rule]
    rounds = play(
        {"name": "oracle", "follower": rule}, MARKETS[0] | {"demand": "logit", "kappa": 1}
    )
    for action in ("wholesale_price", "retail_price", "order"):
        assert rounds[action] == pytest.approx(solved[action], rel=1e-5)
    assert rounds["leader_regret"][-1] < 1e-4 * solved["leader_profit"]
