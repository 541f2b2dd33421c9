"""The engine against the plain reference, round by round."""

import numpy as np
import pytest

from tests import reference
from tests.helpers import OTHERS, PAPER, play

CURVED = {"demand": "exponential", "theta0": 4, "theta1": 0.25, "sigma": 0.3, "kappa": 0.05}
MARKETS = PAPER | OTHERS | {"curved": CURVED, "bold": PAPER["fig5"] | {"kappa": 30}}


def assert_same(found, expected):
    for name, values in found.items():
        # Two regrets come from tables. With one observation the estimate is ill-conditioned.
        tolerance = 2e-4 if name in ("leader_regret", "follower_regret") else 1e-6
        start = 2 if name.startswith("order_") else 0
        np.testing.assert_allclose(
            values[start:], expected[name][start:], rtol=tolerance, atol=1e-6, err_msg=name
        )


@pytest.mark.parametrize("market", MARKETS.values(), ids=MARKETS)
@pytest.mark.parametrize("points", [5001, 101])
def test_lnpg(market, points):
    found = play("lnpg", market | {"grid_points": points}, trial=7, seed=2**40 + 3)
    assert_same(found, reference.play(market, reference.stackelberg(points), 200, 2**40 + 3, 7))


@pytest.mark.parametrize("market", [PAPER["fig5"], PAPER["fig8c"], *OTHERS.values()])
def test_ucb(market):
    assert_same(play("ucb", market), reference.play(market, reference.ucb(50), 200))


@pytest.mark.parametrize("players", [[(1, 40), (1, 0)], [(0.2, 5), (2, 30)]])
def test_unequal_information(players):
    policy = {"name": "unequal"}
    for player, (kappa, history) in zip(("follower", "leader"), players, strict=True):
        policy |= {f"{player}_kappa": kappa, f"{player}_history": history}
    expected = reference.play(PAPER["fig8a"], reference.stackelberg(5001), 200, players=players)
    assert_same(play(policy, PAPER["fig8a"]), expected)


@pytest.mark.parametrize("market", [PAPER["fig8a"], OTHERS["thousands"]])
def test_float32_follows_float64(market):
    single, double = (play("lnpg", market, double=double) for double in (False, True))
    assert {values.dtype for values in single.values()} == {np.dtype("float32")}
    for name in ("wholesale_price", "order", "leader_regret", "follower_regret"):
        np.testing.assert_allclose(single[name], double[name], rtol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("market", [PAPER["fig5"], OTHERS["noisy"], CURVED])
def test_the_exact_follower_and_the_leader_who_knows_him(market):
    rounds = play({"name": "lnpg", "follower": "exact"}, market, horizon=40)

    def believe(learner, t):
        return learner.optimistic(reference.radius(market["kappa"], t))

    for t, _, believed, a, p, b in reference.replay(market, rounds, believe):
        assert p == pytest.approx(believed.price(a, "exact"), rel=1e-4)
        assert b == pytest.approx(believed.order(a, p), rel=1e-6)
        if t % 10 == 0:
            peak = believed.best_wholesale_price("exact")
            nearby = np.round(peak, 2) + 0.01 * np.arange(-3, 4)
            best = believed.leader_profit(nearby, "exact").max()
            assert believed.leader_profit(a, "exact") >= (1 - 1e-5) * best
    true = reference.truth(**market)
    best = true.leader_profit(true.best_wholesale_price("exact"), "exact")
    regret = np.cumsum(best - true.leader_profit(rounds["wholesale_price"], "exact"))
    np.testing.assert_allclose(rounds["leader_regret"], regret, rtol=2e-4)


@pytest.mark.parametrize("market", [PAPER["fig5"], PAPER["fig8a"], *OTHERS.values()])
def test_oful_against_brute_force(market):
    rounds, true = play("oful", market, horizon=600), reference.truth(**market)
    shortfalls = []
    history = reference.replay(market, rounds, lambda learner, t: learner.optimistic(0), ridge=1e-4)
    for t, learner, plain, a, p, b in history:
        if t % 20:
            continue
        (theta, gram), sigma = learner.fit(), market["sigma"]
        radius = sigma * np.sqrt(2 * np.log(np.sqrt(np.linalg.det(gram)) / 1e-4 / 0.05))
        radius += 1e-2 * 2 * np.linalg.norm(theta)
        error = theta - [true.theta0, true.theta1]
        assert rounds["coverage"][t - 1] == (error @ gram @ error <= radius**2)

        def most_optimistic(price, theta=theta, gram=gram, radius=radius):
            x = np.stack([np.ones_like(price), -price], -1)
            return x @ theta + radius * np.sqrt(((x @ np.linalg.inv(gram)) * x).sum(-1))

        offers = np.append(np.arange(0.01, plain.choke, max(0.01, round(plain.choke / 300, 2))), a)
        ceilings = np.maximum(0.8 * plain.choke, plain.riskless_price(offers))
        prices = np.linspace(offers, ceilings, 801).T
        profits = (prices - offers[:, None]) * most_optimistic(prices)
        answers = prices[np.arange(len(offers)), profits.argmax(1)]
        orders = most_optimistic(answers) + sigma * reference.ndtri(1 - offers / answers)
        assert (p - a) * most_optimistic(p) >= (1 - 2e-3) * profits[-1].max()
        assert b == pytest.approx(most_optimistic(p) + sigma * reference.ndtri(1 - a / p), rel=1e-6)
        shortfalls.append(1 - a * b / (offers * orders).max())
    assert np.median(shortfalls) < 2e-3
    assert max(shortfalls) < 0.03
