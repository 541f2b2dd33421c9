"""Stock that carries over while both firms learn."""

import itertools
import warnings

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npg_jax
import npg_jax.gym
from npg_jax.agents.policies import POLICIES
from npg_jax.store.earlier_releases import REGRETS
from tests.expected import STOCKS
from tests.helpers import normals, play, scenarios

DURABLE, SPOILING, SKEWED = (market for market, *_ in STOCKS.values())
TERMS = {"cost": 1, "salvage": 0.5, "buyback": 0.3, "revenue_share": 0.2, "shortage": 0.5}
COUNTS = {key: x for key, x in DURABLE.items() if key != "sigma"} | {"noise": "poisson"}
EXPONENTIAL = {"demand": "exponential", "theta0": 4, "theta1": 0.3, "sigma": 0.3, "kappa": 0.05}
slow = pytest.mark.slow


def stockpile(params, state, offer):
    """He buys for five rounds at a time, and ignores the best order."""
    order = jnp.where(offer.stock < 10, 200 * params.terms.holding, 0.0)
    return state, (offer.best_response.retail_price, order)


def test_a_users_retailer_stockpiles_and_the_market_sells_from_his_stock():
    """His option and a metric have names that are now built in, and keep their meanings."""
    follower = npg_jax.Follower(lambda params: (), stockpile, {"holding": 100.0})
    leader = npg_jax.Leader(
        lambda params: (), lambda params, state, view: (state, 4 + view.stock / params.holding)
    )
    metrics = {
        "kept": npg_jax.Metric(lambda round: round.trade.stock_after),
        "stock": npg_jax.Metric(lambda round: round.trade.sales),
    }
    policy = {"name": "mine", "leader": leader, "follower": follower}
    rounds = play(policy, DURABLE | {"extra_metrics": metrics})
    before, sales, order = np.append(0, rounds["kept"][:-1]), rounds["stock"], rounds["order"]
    assert sales == pytest.approx(np.clip(rounds["demand"], 0, before + order))
    assert rounds["kept"] == pytest.approx(before + order - sales)
    assert (order == np.where(before < 10, 100, 0))[30:].all()
    assert 0.1 < (order[30:] > 0).mean() < 0.3
    a, p = rounds["wholesale_price"], rounds["retail_price"]
    assert a[30:] == pytest.approx(4 + before[30:] / 100)
    assert rounds["leader_reward"] == pytest.approx(a * order)
    assert rounds["follower_reward"] == pytest.approx(p * sales - a * order - 0.5 * rounds["kept"])


@slow
def test_the_opening_and_the_retailer_order_up_to_their_base_stocks():
    rounds, best = play("lnpg", DURABLE), npg_jax.equilibrium(**DURABLE)["riskless"]
    before, last = (np.append(0, rounds[name][:-1]) for name in ("stock", "demand"))
    assert rounds["order"][:10] == pytest.approx(np.maximum(last - before, 0)[:10])
    rounds = play("oracle", DURABLE)
    before = np.append(0, rounds["stock"][:-1])
    assert before + rounds["order"] == pytest.approx(best["base_stock"], rel=1e-4)


@slow
@pytest.mark.parametrize("names", [("durable", "spoiling"), ("skewed_stock",)])
def test_means_agree_with_an_independent_implementation(names):
    markets = scenarios({name: STOCKS[name][0] for name in names})
    keys = {"trials": 2500, "horizon": 1000, "quantile_trials": 0}
    results = npg_jax.simulate(scenarios=markets, policies=["lnpg"], **keys).sel(round=1000)
    for name in names:
        for metric, (value, error) in zip([*REGRETS, "stock"], STOCKS[name][2], strict=True):
            mean, own_error = results[metric].sel(scenario=name).values.ravel()
            assert abs(mean - value) <= 4 * np.hypot(error, own_error) + 0.005 * abs(value)


@slow
@pytest.mark.usefixtures("quick_compiler")
def test_informed_firms_earn_their_long_run_profits():
    market = SPOILING | TERMS
    results = npg_jax.simulate(
        scenarios=scenarios({"a": market}),
        policies=["oracle"],
        metrics=["leader_profit", "follower_profit", "efficiency", "leader_regret_realized"],
        **{"trials": 512, "horizon": 1010, "warmup": 10, "quantile_trials": 0},
    ).sel(round=1010)
    solved = npg_jax.equilibrium(**market)
    expected = {key: 1000 * solved["riskless"][key] for key in ("leader_profit", "follower_profit")}
    expected |= {
        "efficiency": solved["channel_efficiency"]["riskless"],
        "leader_regret_realized": 0,
    }
    for name, value in expected.items():
        mean, error = results[name].values.ravel()
        assert abs(mean - value) <= 4 * error + 1e-3 * value


WIDER = {
    "terms": SPOILING | TERMS,
    "a fixed price": SPOILING | {"fixed_price": 5, "kappa": 5},
    "features and a prior": DURABLE | {"features": normals(3), "theta0": {"uniform": [60, 80]}},
    "a drift": SPOILING | {"drift": [{"kind": "cycle", "period": 300, "theta0": 0.02}]},
    "lost sales": DURABLE | {"observe": "sales", "sigma_known": False},
    "exponential": SPOILING | EXPONENTIAL,
    "a shape": SKEWED,
    "counts": COUNTS,
}
BALANCE = {
    "bought": npg_jax.Metric(lambda round: round.trade.order, cumulative=True),
    "sold": npg_jax.Metric(lambda round: round.trade.sales, cumulative=True),
    "left": npg_jax.Metric(lambda round: round.trade.available - round.trade.sales, True),
    "last": npg_jax.Metric(
        lambda round: jnp.where(round.number == 800, round.trade.stock_after, 0), True
    ),
}


def late_loss(policy, market):
    """The supplier's mean regret in rounds 401 to 800 over her equilibrium profit.

    In every trial, all that was bought must have been sold, have spoiled, or still be in stock.
    """
    keys = {"trials": 16, "horizon": 800, "save_trials": True, "extra_metrics": BALANCE}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of slow learners.
        results = npg_jax.simulate(
            policies=[policy],
            scenarios=scenarios({"a": market | {"price_max": 20}}),
            metrics=REGRETS,
            **keys,
        ).squeeze()
    bought, sold, left, stock = (results[f"final_{name}"].values for name in BALANCE)
    assert bought == pytest.approx(sold + (1 - market["carryover"]) * left + stock, rel=1e-4)
    assert stock.min() >= 0 < left.min()
    assert all(np.isfinite(results[name]).all() for name in REGRETS)
    regret = results["leader_regret"].sel(statistic="mean").sel(round=[400, 800], method="nearest")
    per_round = regret.diff("round") / np.ptp(regret["round"].values)
    return (per_round / results["equilibrium_profit"]).item()


@slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
@pytest.mark.parametrize(("name", "market"), [*zip(POLICIES, itertools.cycle(WIDER))])
def test_every_policy_learns_and_its_units_balance(name, market):
    """Bandits learn slowly, as they do without stock."""
    limit = 0.1 if POLICIES[name].leader is POLICIES["lnpg"].leader else 0.8
    assert -1e-4 < late_loss(name, WIDER[market]) < limit


@slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
@pytest.mark.parametrize(
    ("rule", "market"),
    [
        ("exact", WIDER["terms"]),
        ("riskless", WIDER["features and a prior"]),
        ("riskless", DURABLE | {"demand": "logit", "theta1": 0.8, "midpoint": 5}),
    ],
)
def test_the_oracle_loses_nothing(rule, market):
    assert abs(late_loss({"name": "oracle", "follower": rule}, market)) < 1e-3


@slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
def test_oful_finds_her_price_under_a_contract():
    assert late_loss("oful", DURABLE | {"carryover": 0.5} | TERMS) < 0.05


@slow
@pytest.mark.usefixtures("quick_compiler", "unoptimised")
def test_a_trace_has_the_stock_and_is_drawn(npg, tmp_path):
    flags = ["--scenario=durable", "--policy=lnpg", "--set=horizon=40", "--plot", "--out=o"]
    assert npg("trace", "stock", *flags)[0] == 0
    assert (tmp_path / "o/fig4.png").is_file()
    rounds = npg_jax.trace("stock", scenario="durable", policy="lnpg", horizon=40)
    before = rounds["stock"].shift(fill_value=0)
    assert rounds["available"].values == pytest.approx((before + rounds["order"]).values)
    assert rounds["stock"].values == pytest.approx((rounds["available"] - rounds["sales"]).values)


@pytest.mark.parametrize("name", ["Leader-v0", "Follower-v1"])
def test_an_observation_has_the_stock_only_where_it_carries_over(name):
    plain, costly, kept = (
        gymnasium.make(f"Newsvendor{name}", **keys).unwrapped.observation_names
        for keys in ({}, {"holding": 0.5}, {"carryover": 0.5})
    )
    assert (costly, kept) == (plain, (*plain, "stock"))


@slow
@pytest.mark.parametrize(("name", "action"), [("Leader-v0", [4.0]), ("Follower-v1", [0.0, 0.05])])
def test_an_agent_observes_the_stock_that_the_last_round_left(name, action):
    env = gymnasium.make(f"Newsvendor{name}", carryover=0.5)
    env.reset(seed=0)
    steps = [env.step(np.array(action, np.float32)) for _ in range(40)]
    assert all(step[0] in env.observation_space for step in steps)
    seen, stock = np.array([(step[0][-1], step[-1]["stock"]) for step in steps]).T
    slope, level = np.polyfit(stock, seen, 1)
    assert seen == pytest.approx(level + slope * stock, abs=1e-4)
    assert level == pytest.approx(-1 if "v1" in name else 0, abs=1e-4)
    assert slope > 0


@slow
def test_an_order_can_be_differentiated_by_the_holding_cost():
    def order(holding):
        game = npg_jax.make_game("oracle", **SPOILING | {"holding": holding})
        return npg_jax.play_round(game, npg_jax.init_state(game, 0), 1)[1]["order"]

    with jax.numpy_dtype_promotion("standard"):
        found = jax.jit(jax.grad(order))(0.1)
    low, high = (npg_jax.equilibrium(**SPOILING | {"holding": x})["riskless"] for x in (0.09, 0.11))
    assert found == pytest.approx((high["base_stock"] - low["base_stock"]) / 0.02, rel=0.02)
