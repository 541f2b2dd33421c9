import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import npg_jax
from npg_jax import InputError
from npg_jax.market import newsvendor
from npg_jax.market.curves import FAMILIES
from npg_jax.market.demand import Curve
from npg_jax.market.equilibrium import best_wholesale_price, quick_wholesale_price, solve
from npg_jax.market.families import LINEAR
from npg_jax.market.terms import Terms
from tests.expected import COSTLY_EQUILIBRIA
from tests.helpers import PAPER, ROOT


def test_the_command_solves_both_equilibria(npg):
    flags = ["--theta0=73", "--theta1=7", "--sigma=3.2", "--cost=3", "--salvage=1", "--json"]
    solved = json.loads(npg("equilibrium", *flags)[1])
    for rule, expected in COSTLY_EQUILIBRIA.items():
        assert tuple(solved[rule].values()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("rule", ["riskless", "exact"])
@pytest.mark.parametrize(("slope", "cost"), [(5, 2), (5, 7.6), (0.005, 7000)])
def test_closed_forms(rule, slope, cost):
    choke, solved = 40 / slope, npg_jax.equilibrium(40, slope, 0, cost=cost)
    found = [solved[rule][key] for key in ("wholesale_price", "retail_price", "leader_profit")]
    expected = [(choke + cost) / 2, (3 * choke + cost) / 4, slope * (choke - cost) ** 2 / 8]
    assert found == pytest.approx(expected, rel=1e-6)
    assert solved["channel_efficiency"][rule] == pytest.approx(0.75)
    repaid = npg_jax.equilibrium(40, slope, 1, cost=cost, salvage=cost)[rule]
    free = npg_jax.equilibrium(40 - slope * cost, slope, 1)[rule]
    assert np.subtract([*repaid.values()], [cost, cost, 0, 0, 0]) == pytest.approx(
        [*free.values()], rel=1e-5
    )


def test_the_example_of_newsvendormodel_jl():
    curve = Curve(3192.0, 0.0, 1181.0, np.inf, Terms({"cost": 100.0, "salvage": 90.0}))
    assert round(float(newsvendor.order(LINEAR, curve, 110.0, 190.0))) == 4186


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("rule", ["riskless", "exact"])
def test_the_quick_price_is_the_best_at_any_cost(name, rule):
    demand, (shape, cost, share) = FAMILIES[name], np.random.default_rng(0).random((3, 150, 1))
    cost = cost * (1 if name == "linear" else 30)
    terms = Terms({"cost": cost, "salvage": cost * np.minimum(1.3 * share, 1)})
    curves = demand.standard(shape)._replace(terms=terms)
    best = best_wholesale_price(demand, rule, curves)
    trades = newsvendor.leader_profit(demand, rule, curves, best) > 0
    errors = abs(quick_wholesale_price(demand, rule, curves) - best)[trades]
    assert errors.max() < (3e-5 if rule == "riskless" else 5e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"salvage": 1}, "salvage: must be at most the cost"),
        ({"cost": 11}, "cost: must be below the choke price"),
        ({"cost": 10.2, "salvage": 10.2}, "must be from 10.6 to 50. Set price_max near 11.34"),
        ({"cost": 9, "sigma": 30}, "cost: with this much noise the retailer would order nothing"),
        ({"observe": "orders"}, "observe: 'orders' is unknown"),
        ({"sigma_known": 3}, "sigma_known: must be true or false"),
    ],
)
def test_a_market_with_no_meaning_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        npg_jax.make_game(**PAPER["fig8a"] | keys)


def test_a_fit_writes_its_costs(npg):
    sales = ROOT / "examples/synthetic_sales.csv"
    command = ["fit", sales, "--price", "price", "--quantity", "sold", "--no-plots"]
    assert npg(*command, "--cost", 3, "--salvage", 1, "--write-config", "c.yaml")[0] == 0
    assert npg("sweep", "c.yaml", "--dry-run")[::2] == (0, "")
    assert "cost: 3.0\n    salvage: 1.0" in Path("c.yaml").read_text()
    assert "--cost: must be below the choke price" in npg(*command, "--cost", 99)[2]


@given(st.integers(0, 2**32))
def test_the_terms_split_the_chains_profit_and_set_the_best_order(seed):
    salvage, cost, wholesale, price = np.sort(np.random.default_rng(seed).uniform(0.1, 9, 4))
    terms, demands = Terms({"cost": cost, "salvage": salvage}), np.linspace(0, 100, 2001)
    orders = demands[:, None]
    sales = np.minimum(demands, orders).mean(axis=1, keepdims=True)
    retailer = terms.follower_profit(wholesale, price, orders, sales)
    chain = price * sales + salvage * (orders - sales) - cost * orders
    assert terms.leader_profit(wholesale, price, orders, sales) + retailer == pytest.approx(chain)
    best = demands[retailer.argmax()]
    assert best == pytest.approx(100 * terms.critical_ratio(wholesale, price), abs=0.1)


class BuyBack(Terms):
    """The formulas that the manual's page on development gives for a refund of a fixed sum."""

    def refund(self, wholesale_price):
        return super().refund(wholesale_price) + self.payments.get("return_credit", 0.0)

    def overage_cost(self, wholesale_price):
        return super().overage_cost(wholesale_price) - self.payments.get("return_credit", 0.0)


@pytest.mark.parametrize("buyback", [0.5, 2.0])
def test_a_transfer_in_the_terms_reaches_the_supplier_but_not_the_single_firm(buyback):
    plain = LINEAR.curve(*np.array([[73.0], [7.0], [3.2]]))._replace(terms=Terms({"cost": 2.5}))
    curve = plain._replace(terms=BuyBack({"cost": 2.5, "return_credit": buyback}))
    wholesale = np.linspace(3, 10, 1401)[:, None]
    price = (73 / 7 + wholesale) / 2
    order = 73 - 7 * price + 3.2 * norm.ppf((price - wholesale) / (price - buyback))
    demand = np.maximum(73 - 7 * price + 3.2 * norm.ppf((np.arange(2000) + 0.5) / 2000), 0)
    unsold = np.maximum(order - demand, 0).mean(axis=1, keepdims=True)
    best = wholesale[((wholesale - 2.5) * order - buyback * unsold).argmax()]
    assert quick_wholesale_price(LINEAR, "riskless", curve) == pytest.approx(best, abs=0.005)
    with_it, without = solve(LINEAR, curve), solve(LINEAR, plain)
    assert with_it["riskless"]["wholesale_price"] == pytest.approx(best.item(), abs=0.005)
    assert with_it["integrated_profit"] == without["integrated_profit"]
