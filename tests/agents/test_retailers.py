"""Retailers who know the market, order with noise, or feign."""

import numpy as np
import pytest
from scipy import stats

import npg_jax
from npg_jax.agents.policies import POLICIES
from tests.helpers import PAPER, normals, play, scenarios

MARKET = PAPER["fig8a"]
INFORMED = {"informed_follower": True}
LATE = slice(40, None)  # Every opening is over by then.


def true_answer(a):
    price = (73 / 7 + a) / 2
    safety = 3.2 * stats.norm.ppf(np.clip(1 - a / price, 1e-6, 1 - 1e-6))
    return price, np.where(price > a, np.maximum(73 - 7 * price + safety, 0), 0)


@pytest.mark.parametrize(
    "name",
    [x if x in ("lnpg", "gradient") else pytest.param(x, marks=pytest.mark.slow) for x in POLICIES],
)
def test_an_informed_retailer_answers_by_the_true_market(name):
    rounds = play({"name": name, **INFORMED}, MARKET | {"sigma_known": False})
    price, order = true_answer(rounds["wholesale_price"][LATE])
    assert rounds["retail_price"][LATE] == pytest.approx(price)
    assert rounds["order"][LATE] == pytest.approx(order)


def test_the_supplier_still_has_to_learn():
    def post(params, state, view):
        assert not hasattr(params, "true_curve")
        return state, 0.45 * view.belief.choke_price

    policy = {"name": "greedy", "leader": npg_jax.Leader(lambda params: (), post), **INFORMED}
    rounds = play(policy, MARKET)
    errors = abs(rounds["wholesale_price"][LATE] / (0.45 * 73 / 7) - 1)
    assert 1e-6 < errors.min() < errors.max() < 0.05
    assert len(set(errors)) > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "market",
    [
        {"demand": "logit", "theta0": 50, "theta1": 1, "midpoint": 6, "sigma": 3, "kappa": 0.1},
        MARKET | {"features": normals(5), "drift": [{"kind": "walk", "theta0": 0.01}]},
        MARKET | {"cost": 2, "buyback": 0.5, "revenue_share": 0.3, "observe": "sales"},
    ],
)
def test_an_informed_exact_retailer_has_no_regret(market):
    policy = {"name": "ucb_viable", "follower": "exact", "use_features": False, **INFORMED}
    rounds = play(policy, market)
    added = {name: np.diff(rounds[name][60:]) for name in rounds if "regret" in name}
    assert abs(added["follower_regret"]).max() < 0.02
    assert added["leader_regret_realized"] == pytest.approx(added["leader_regret"], abs=0.05)


@pytest.mark.slow
def test_order_noise_is_normal_floored_and_independent_of_demand():
    exact, noisy, wild = (
        play({"name": "oracle", "order_noise": size}, MARKET, horizon=2000)
        for size in (1e-9, 2, 50)
    )
    noise = (noisy["order"] - exact["order"]) / 2
    assert stats.kstest(noise, "norm").pvalue > 0.01
    assert abs(np.corrcoef(noise, noisy["demand"])[0, 1]) < 0.07
    assert wild["order"] == pytest.approx(np.maximum(exact["order"] + 50 * noise, 0), abs=1e-5)


def test_a_feigning_retailer_refuses_high_prices_while_his_patience_lasts():
    feigning = {"follower": "feigning", "patience": 70, "reserve": 0.8}
    rounds = play({"name": "etc", "opening": "none", "history": 9, **feigning, **INFORMED}, MARKET)
    prices = rounds["wholesale_price"]
    refuses = (np.arange(1, 201) <= 70) & (prices > 0.8 * 4.58070)
    assert rounds["order"] == pytest.approx(np.where(refuses, 0, true_answer(prices)[1]))
    assert 20 < refuses.sum() < 60


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_feigning_pays_though_it_ranks_worse_by_regret():
    feigner = {"name": "ucb_viable", "label": "feigner", "follower": "feigning"}
    results = npg_jax.simulate(
        scenarios=scenarios({"a": MARKET}),
        policies=["ucb_viable", feigner],
        metrics=["follower_regret", "follower_profit"],
        trials=64,
        horizon=2000,
    )
    by_regret, by_profit = (
        npg_jax.rank(results, x) for x in ("follower_regret", "follower_profit")
    )
    assert (by_regret["policy"][0], by_profit["policy"][0]) == ("ucb_viable", "feigner")
    assert by_profit["mean"][0] > 1.2 * by_profit["mean"][1]


@pytest.mark.slow
def test_a_users_options_keep_the_new_names():
    def post(params, state, view):
        return state, params.order_noise + params.informed_follower

    options = {"order_noise": 3.0, "informed_follower": 1}
    named = play({"name": "a", "leader": npg_jax.Leader(lambda _: (), post, options)}, MARKET)
    plain = play(
        {"name": "a", "leader": (lambda _: (), lambda _, state, view: (state, 4.0))}, MARKET
    )
    assert named["order"] == pytest.approx(plain["order"])
