"""Contracts, penalties and fixed prices while both firms learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import npg_jax
from npg_jax.agents import lnpg
from npg_jax.agents.policies import POLICIES
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.store.earlier_releases import REGRETS
from tests.expected import CONTRACTS
from tests.helpers import PAPER, normals, play, scenarios

PAYMENTS = {"cost": 2, "salvage": 0.5, "buyback": 0.5, "revenue_share": 0.3, "shortage": 1}
EVERY_TERM = PAPER["fig8a"] | PAYMENTS
CLASSICAL = {"theta0": 1010, "theta1": 1, "sigma": 300, "kappa": 200, "cost": 1, "fixed_price": 10}
LOGS = {"demand": "exponential", "theta0": 5, "theta1": 0.25, "sigma": 0.3, "kappa": 0.05}
HIDDEN = {"sigma_known": False, "observe": "sales"}
slow = pytest.mark.slow


def late_loss(rounds):
    """The supplier's regret in the last 100 rounds, as a share of her equilibrium profit."""
    stake = (rounds["leader_regret_realized"][-1] + rounds["leader_reward"].sum()) / 1000
    return (rounds["leader_regret"][-1] - rounds["leader_regret"][-101]) / 100 / stake


@slow
@pytest.mark.parametrize("name", CONTRACTS)
def test_means_agree_with_an_independent_implementation(name):
    market, _, expected = CONTRACTS[name]
    keys = {"trials": 2500, "horizon": 1000, "policies": ["lnpg"], "quantile_trials": 0}
    results = npg_jax.simulate(scenarios=scenarios({name: market}), **keys)
    for regret, (value, error) in zip(REGRETS, expected, strict=False):
        mean, own_error = results[regret].sel(round=1000).values.ravel()
        assert abs(mean - value) <= 4 * np.hypot(error, own_error) + 0.005 * abs(value)


def test_the_fixed_price_game_replays():
    found = play("lnpg", CLASSICAL | {"buyback": 0.6, "grid_points": 901})
    demands, prices = found["demand"], np.linspace(1, 10, 901)[:-1]
    assert (found["retail_price"] == 10).all()
    for t in range(2, 201):
        mean = demands[: t - 1].mean() + 200 * np.sqrt(np.log(max(t, 3)) / max(t, 3))
        z = norm.ppf((10 - prices) / (10 - 0.6 * prices))
        orders = np.maximum(mean + 300 * z, 0)
        cleared = [x * norm.cdf(x) + norm.pdf(x) for x in ((orders - mean) / 300, -mean / 300)]
        best = np.argmax((prices - 1) * orders - 0.6 * prices * 300 * np.subtract(*cleared))
        played = [found[name][t - 1] for name in ("wholesale_price", "order")]
        assert played == pytest.approx([prices[best], orders[best]], rel=1e-5)


def test_rewards_hold_every_payment_and_parts_see_the_terms():
    def post(params, state, view):
        return state, params.buyback + params.revenue_share + params.shortage + params.wholesale_min

    found = play({"name": "own", "leader": npg_jax.Leader(lambda params: (), post)}, EVERY_TERM)
    a, p, b, demand = (found[x] for x in ("wholesale_price", "retail_price", "order", "demand"))
    assert a[-1] == pytest.approx(0.5 + 0.3 + 1 + 0.7 * 2)
    sales = np.clip(demand, 0, b)
    revenue, refund = p * sales + 0.5 * (b - sales), 0.5 * (a - 0.7 * 0.5) * (b - sales)
    assert found["leader_reward"] == pytest.approx((a - 2) * b + 0.3 * revenue - refund)
    chain = revenue - 2 * b - np.maximum(demand - b, 0)
    assert found["leader_reward"] + found["follower_reward"] == pytest.approx(chain)


def test_a_grid_over_the_payments_has_one_kernel():
    grid = {"buyback": [0, 0.5], "revenue_share": [0, 0.2, 0.4], "shortage": [0, 1]}
    keys = {"trials": 2, "horizon": 9, "policies": ["lnpg"], "grid": grid}
    study = plan(load(keys | {"scenarios": scenarios({"a": PAPER["fig8a"]})}))
    assert (len(study.cells), len({cell.structure for cell in study.cells})) == (12, 1)


def test_payments_of_zero_compile_the_papers_game():
    zeros = {"buyback": 0, "revenue_share": 0, "shortage": 0}
    plain, named = (npg_jax.make_game(**PAPER["fig8a"] | keys) for keys in ({}, zeros))
    assert (named.structure, named.terms.payments) == (plain.structure, {})


@slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
@pytest.mark.parametrize(
    "market",
    [
        EVERY_TERM,
        EVERY_TERM | {"drift": [{"kind": "cycle", "period": 40, "theta0": 0.2}]},
        CLASSICAL | PAYMENTS | {"features": normals(90)},
        LOGS | PAYMENTS,
    ],
)
def test_the_oracle_has_no_regret_in_a_sweep(market):
    keys = {"trials": 8, "horizon": 50, "policies": ["oracle"], "quantile_trials": 0}
    results = npg_jax.simulate(scenarios=scenarios({"a": market}), **keys).squeeze()
    final = results.sel(statistic="mean", round=50)
    for regret in REGRETS[:2]:
        assert abs(final[regret]) < 1e-4 * 50 * results["equilibrium_profit"]


# A contract makes a bandit's reward noisy, and a fixed price narrows the peak of her profit.
MOST_LOST = {"oracle": 1e-4, "oful": 0.2, "piyavskii": 0.3, "etc": 0.3}


@slow
@pytest.mark.parametrize(
    "market",
    [EVERY_TERM | HIDDEN | {"features": normals(3)}, LOGS | PAYMENTS | {"fixed_price": 9}],
    ids=["free price", "fixed price"],
)
@pytest.mark.parametrize("policy", [*POLICIES, {"name": "lnpg", "follower": "exact"}], ids=str)
def test_every_policy_plays_every_term_at_once(policy, market):
    rounds = play(policy, market, horizon=1000, double=False)
    assert np.isfinite(list(rounds.values())).all()
    assert rounds["wholesale_price"].min() >= 0.7 * 2 * (1 - 1e-6)
    if "fixed_price" in market:
        assert (rounds["retail_price"] == 9).all()
    is_bandit = isinstance(policy, str) and not POLICIES[policy].leader.traits.uses_price_grid
    assert 0 <= late_loss(rounds) < MOST_LOST.get(str(policy), 0.2 if is_bandit else 0.01)


@slow
def test_a_penalty_does_not_reveal_demand_that_is_hidden():
    def answer(params, state, offer):
        return state, (6.0, 2 + 0.01 * offer.last.follower_reward)

    policy = {"name": "spy", "opening": "none", "follower": npg_jax.Follower(lambda _: (), answer)}
    markets = [EVERY_TERM | HIDDEN | {"theta0": level} for level in (200, 300)]
    one, other = (play(policy, market) for market in markets)
    assert (one["order"] == other["order"]).all()
    assert (one["follower_reward"] > other["follower_reward"]).all()


@slow
def test_an_agent_cannot_leave_a_fixed_price():
    env = npg_jax.make_env("follower", **CLASSICAL, shortage=1)
    step, (_, state) = jax.jit(env.step_env), env.reset(None, trial=0)
    for _ in range(3):
        _, state, reward, _, info = step(None, state, np.array([4.0, 0.0]))
    assert (info["retail_price"], info["order"]) == (10, 0)
    assert reward == pytest.approx(-info["demand"])


RUINOUS = {"demand": "exponential", "theta0": 4, "theta1": 0.3, "sigma": 1.5, "kappa": 0}
RUINOUS |= {"cost": 3, "salvage": 1.5, "buyback": 0.99, "revenue_share": 0.7, "shortage": 100}


@pytest.mark.parametrize("sigma", [1.5, {"uniform": [0.2, 1.5]}])
def test_a_market_whose_informed_supplier_prices_past_the_ceiling_is_refused(sigma):
    with pytest.raises(npg_jax.InputError, match=r"354\.7, past price_max 50, where nobody can"):
        npg_jax.make_game("oracle", **RUINOUS | {"sigma": sigma})


def test_a_supplier_who_believes_in_such_a_market_stops_at_the_ceiling():
    players = npg_jax.make_game("oracle", **RUINOUS | {"sigma": 0.3}).players
    params = players.leader.params
    believed = params.demand.curve(*jnp.array([4.0, 0.3, 1.5]))._replace(terms=params.terms)
    assert params.demand.wholesale_price(believed, "riskless") > 100
    assert lnpg.best_allowed_price(params, believed) == pytest.approx(0.3 * 50)
