"""Stock that carries over, under perfect information."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import npg_jax
from npg_jax import InputError
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.market.curves import FAMILIES
from npg_jax.market.market import Trade
from npg_jax.market.terms import Terms
from npg_jax.report import tables
from tests.expected import STOCKS
from tests.helpers import PAPER, scenarios, study
from tests.market.test_contracts import assert_quick_price_is_best, random_market

DURABLE, SPOILING = (STOCKS[name][0] for name in ("durable", "spoiling"))
TERMS = {"buyback": 0.4, "revenue_share": 0.3, "shortage": 0.5}


@pytest.mark.parametrize("name", STOCKS)
def test_equilibria_agree_with_an_independent_implementation(name):
    market, expected, _ = STOCKS[name]
    assert [*npg_jax.equilibrium(**market)["riskless"].values()] == pytest.approx(expected, 2e-5)


def test_the_exact_retailers_equilibrium():
    found = npg_jax.equilibrium(**DURABLE)["exact"]
    del found["order"]
    assert [*found.values()] == pytest.approx([5.1746, 7.7822, 94.453, 45.877, 21.695], 1e-5)


@pytest.mark.parametrize(
    ("noise", "margin", "base_stock", "cost"),
    [
        ("poisson", 4, 7, 3.277405),
        ({"kind": "negative_binomial", "dispersion": 6}, 19, 16, 16.408789),
    ],
)
def test_zipkins_lost_sales_test_bed_with_no_lead_time(noise, margin, base_stock, cost):
    keys = {"cost": 1, "fixed_price": 1 + margin, "carryover": 1, "holding": 1}
    found = npg_jax.equilibrium(6 + margin, 1, noise=noise, **keys)["integrated"]
    assert found["base_stock"] == base_stock
    assert 5 * margin - found["profit"] == pytest.approx(cost, abs=1e-6)


def cash(keys, a, p, order, stock, demand):
    """Both firms' profits in a round and the next stock, written out from the rules of the game."""
    c, s, k, r, g, h, kept = (
        keys.get(key, 0) for key in ("cost", "salvage", *TERMS, "holding", "carryover")
    )
    sales = np.clip(demand, 0, stock + order)
    left = stock + order - sales
    revenue = p * sales + s * (1 - kept) * left
    refund = k * (a - (1 - r) * s) * (1 - kept) * left
    penalty = g * np.maximum(demand - stock - order, 0)
    follower = (1 - r) * revenue + refund - a * order - h * left - penalty
    return (a - c) * order + r * revenue - refund, follower, kept * left


@pytest.mark.parametrize("seed", range(3))
def test_a_rounds_profits_follow_the_rules(seed):
    random = np.random.default_rng(seed)
    keys = dict(zip([*TERMS, "salvage", "carryover", "holding"], random.random(6), strict=True))
    a, p, order, stock, demand = random.uniform([[0]] * 4 + [[-9]], [[20]] * 4 + [[50]], (5, 50))
    with jax.enable_x64(True):
        trade = Trade(a, p, order, demand, Terms(keys | {"cost": 2.0}), stock)
        found = np.array([trade.leader_reward, trade.follower_reward, trade.stock_after])
    assert found == pytest.approx(np.array(cash(keys | {"cost": 2}, a, p, order, stock, demand)))


def long_run_profits(keys, a, p, levels, demands, chances):
    """Relative value iteration over the retailer's stock, with any order allowed in any state.

    Returns both firms' mean profits under his best policy, and what he orders with no stock.
    """
    leader, follower, after = cash(keys, a, p, levels[:, None], 0, demands)
    # These are the profits by the units for sale, had he bought them all. A stock saves him that.
    rewards, saving = (leader @ chances, follower @ chances), (keys.get("cost", 0) - a, a)
    can_reach = levels >= levels[:, None]
    values = np.zeros((2, len(levels)))
    for _ in range(60):
        worth = [
            reward + np.interp(after, levels, value) @ chances
            for reward, value in zip(rewards, values, strict=True)
        ]
        chosen = np.where(can_reach, worth[1], -np.inf).argmax(1)
        values = np.array([x[chosen] + y * levels for x, y in zip(worth, saving, strict=True)])
        gains = values[:, 0].copy()
        values -= gains[:, None]
    return *gains, levels[chosen[0]]


@pytest.mark.parametrize(
    "market",
    [
        DURABLE,
        SPOILING,
        SPOILING | TERMS,
        PAPER["fig8c"] | {"holding": 0.5},
        DURABLE | {"sigma": None, "noise": "poisson", "cost": 1, "shortage": 1},
    ],
)
def test_long_run_profits_are_those_of_a_value_iteration(market):
    found = npg_jax.equilibrium(**market)["riskless"]
    a, p = found["wholesale_price"] * (1 - 1e-7), found["retail_price"]
    mean = market["theta0"] - market["theta1"] * p
    if market["sigma"]:
        noise, levels = np.linspace(-6, 6, 401), np.linspace(0, 30, 1201)
        demands, chances = mean + market["sigma"] * noise, stats.norm.pdf(noise)
    else:
        demands = levels = np.arange(80.0)
        chances = stats.poisson(mean).pmf(demands)
    iterated = long_run_profits(market, a, p, levels, demands, chances / chances.sum())
    expected = [found[key] for key in ("leader_profit", "follower_profit", "base_stock")]
    assert iterated == pytest.approx(expected, rel=3e-3)
    assert iterated[1] == pytest.approx(expected[1], rel=1e-4)  # His profit is flat at its best.


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    ("rule", "has_fixed_price", "count"),
    [("riskless", False, 400), ("riskless", True, 400), ("exact", False, 100)],
)
def test_the_quick_price_earns_what_the_best_one_does(name, rule, has_fixed_price, count):
    demand, random = FAMILIES[name], np.random.default_rng(5)
    markets = [random_market(random, name, has_fixed_price) for _ in range(count)]
    columns = {key: np.array([[market[key]] for market in markets]) for key in markets[0]}
    columns["carryover"] = np.minimum(random.uniform(0, 1.4, (count, 1)), 1)
    columns["holding"] = 10 ** random.uniform(-4, 0, (count, 1))
    assert_quick_price_is_best(demand, rule, columns)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"carryover": -0.1}, "carryover: must be from 0 to 1"),
        ({"carryover": 80}, "carryover: must be from 0 to 1"),
        ({"holding": -1}, "holding: must be from 0"),
        ({"carryover": 1}, "holding: must be above 0 if carryover is 1"),
        ({"carryover": 0.5, "sigma": None, "noise": "poisson"}, "carryover: must be 0 or 1"),
        (
            {"holding": 1e4, "sigma": 20},
            "holding: is so high that the retailer would order nothing",
        ),
    ],
)
def test_stock_with_no_meaning_is_refused_by_its_key(keys, message):
    market = {key: x for key, x in (PAPER["fig8a"] | keys).items() if x is not None}
    for call in (npg_jax.make_game, npg_jax.equilibrium):
        with pytest.raises(InputError, match=message):
            call(**market)


def test_spoilage_is_not_taken_for_a_misspelt_salvage():
    with pytest.raises(InputError, match=r"spoilage: unknown key\. .* give `carryover`"):
        npg_jax.make_game(**PAPER["fig8a"], spoilage=0.2)


def test_keys_that_are_0_throughout_compile_nothing_new_and_a_grid_compiles_once():
    (plain,), zeros = study(PAPER["fig8a"]).cells, {"carryover": 0, "holding": 0}
    (given,), (swept,) = (
        study(PAPER["fig8a"] | zeros).cells,
        study(PAPER["fig8a"], grid=zeros).cells,
    )
    assert plain.structure == given.structure == swept.structure
    assert "stock" not in plain.structure.metric_names
    grid = {"carryover": [0, 0.5], "holding": [0, 0.1]}
    (structure,) = {cell.structure for cell in study(PAPER["fig8a"], grid=grid).cells}
    assert "stock" in structure.metric_names


def test_the_command_shows_a_base_stock_only_in_a_market_with_stock(npg):
    flags = ["equilibrium", "--theta0=73", "--theta1=7", "--sigma=3.2"]
    assert "base stock" not in npg(*flags)[1]
    flags += ["--carryover=1", "--holding=0.5"]
    assert "mean order 18.2526 18.2533" in " ".join(npg(*flags)[1].split())
    assert json.loads(npg(*flags, "--json")[1]) == npg_jax.equilibrium(**DURABLE)


def test_the_reports_table_of_equilibria_has_a_heading_for_each_number():
    config = {"policies": ["lnpg"], "scenarios": scenarios({"a": DURABLE | {"demand": "linear"}})}
    table = tables.equilibria(xr.Dataset(attrs={"config": json.dumps(config)}))
    row = dict(zip(table.header, table.rows[0], strict=True))
    assert (row["order"], row["follower profit"]) == ("18.25", "46.56")
    assert float(row["efficiency"]) < 1


def test_a_fit_solves_and_writes_a_market_that_keeps_stock(npg, tmp_path):
    table = pd.DataFrame({"price": [2, 3, 4, 5, 6], "sold": [181, 148, 120, 92, 59]})
    table.to_csv(tmp_path / "t.csv", index=False)
    flags = ["fit", "t.csv", "--price=price", "--quantity=sold", "--no-plots", "--carryover=1"]
    status, _, errors = npg(*flags)
    assert (status, "--holding: must be above 0" in errors) == (2, True)
    fitted = json.loads(npg(*flags, "--holding=0.2", "--json", "--write-config=c.yaml")[1])
    keys = {"carryover": 1, "holding": 0.2}
    market = {key: fitted[key] for key in ("theta0", "theta1", "sigma")}
    assert fitted["equilibrium"] == npg_jax.equilibrium(**market, **keys)
    assert (
        npg_jax.fit(table, price="price", quantity="sold", **keys)["equilibrium"]
        == fitted["equilibrium"]
    )
    assert "--carryover 1.0 --holding 0.2" in (tmp_path / "c.yaml").read_text()
    assert plan(load("c.yaml")).cells[0].values.scenario.payments.items() >= keys.items()
