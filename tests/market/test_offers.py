"""A cautious retailer, and a menu of contracts, under perfect information."""

import json

import numpy as np
import pytest
from scipy import stats

import npg_jax
from npg_jax import InputError
from npg_jax.config.single_game import planned_game
from npg_jax.market import newsvendor
from tests.expected import OFFERS
from tests.helpers import PAPER, study

NOISY = PAPER["fig8c"] | {"cost": 1}
MENU = OFFERS["menu"][0]


def cautious_order(market, wholesale_price, price, risk):
    (cell,) = planned_game("lnpg", market).cells
    model, curve = cell.structure.market.on_host([cell.values.scenario])
    return newsvendor.order(model, curve, wholesale_price, price, risk).item()


@pytest.mark.filterwarnings("ignore:The retailer loses money")
@pytest.mark.parametrize(("shortage", "expected"), [(0, 112.5), (4, 159.375)])
def test_the_cautious_order_under_uniform_demand(shortage, expected):
    market = {"theta0": 162, "theta1": 1, "sigma": 300 / 12**0.5, "kappa": 0, "noise": "uniform"}
    market |= {"fixed_price": 12, "shortage": shortage}
    assert cautious_order(market, 3.0, 12.0, 0.5) == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The retailer loses money")
@pytest.mark.parametrize("seed", range(4))
def test_the_cautious_order_has_the_best_mean_over_the_worst_outcomes(seed):
    random = np.random.default_rng(seed)
    risk, buyback, shortage = random.uniform([0.1, 0, 0], [0.95, 0.8, 3 * (seed % 2)])
    market = NOISY | {"buyback": buyback, "shortage": shortage, "noise": {"kind": "gamma", "a": 2}}
    errors = (stats.gamma(2).ppf((np.arange(4000) + 0.5) / 4000) - 2) / 2**0.5
    demand, orders = 15 + 5.8 * errors, np.linspace(5, 30, 1001)[:, None]
    sales = np.minimum(demand, orders)
    profits = 5 * sales - 3 * orders + 3 * buyback * (orders - sales) - shortage * (demand - sales)
    worst = np.sort(profits)[:, : round(4000 * risk)].mean(1)
    assert cautious_order(market, 3.0, 5.0, risk) == pytest.approx(orders[worst.argmax()], abs=0.06)


@pytest.mark.parametrize(
    ("risk", "expected"),
    [(1, [24.207, 25.493, 26.526, 25.972]), (0.5, [16.350, 17.692, 19.717, 20.415])],
)
def test_she_offers_the_contract_of_the_highest_equilibrium_profit(risk, expected):
    shares = [0, 0.4, 0.8, 0.9]
    each = [npg_jax.equilibrium(**NOISY, buyback=x, risk=risk) for x in shares]
    assert [x["riskless"]["leader_profit"] for x in each] == pytest.approx(expected, abs=5e-4)
    chosen = npg_jax.equilibrium(**NOISY, buyback={"menu": shares}, risk=risk)
    assert chosen["riskless"] == each[np.argmax(expected)]["riskless"]
    assert chosen["exact"] == max((x["exact"] for x in each), key=lambda x: x["leader_profit"])


@pytest.mark.parametrize("name", OFFERS)
def test_equilibria_agree_with_an_independent_implementation(name):
    market, risk, expected, _ = OFFERS[name]
    found = npg_jax.equilibrium(**market, risk=risk)["riskless"]
    assert [*found.values()] == pytest.approx(expected, rel=2e-5)


def test_a_tie_goes_to_the_earlier_contract():
    solved = npg_jax.equilibrium(40, 5, 0, buyback={"menu": [0.3, 0, 0.6]})
    assert solved["riskless"]["buyback"] == 0.3


def test_the_command_takes_menus_and_a_risk(npg):
    flags = ["equilibrium", "--theta0=40", "--theta1=5", "--sigma=5.8", "--cost=1", "--risk=0.5"]
    flags += ["--buyback={menu: [0, 0.9]}", "--revenue-share=0.1"]
    expected = npg_jax.equilibrium(**NOISY, buyback={"menu": [0, 0.9]}, revenue_share=0.1, risk=0.5)
    assert json.loads(npg(*flags, "--json")[1]) == expected
    assert "revenue share 0.100000 0.100000" in " ".join(npg(*flags)[1].split())


def test_a_curves_own_option_named_risk_keeps_its_meaning():
    curve = npg_jax.Demand(lambda params, p: params.theta0 - params.risk * p, {"risk": 1.0})
    solved = npg_jax.equilibrium(70, 1, 0, demand=curve, risk=7)["riskless"]
    assert [*solved.values()] == pytest.approx([5, 7.5, 17.5, 87.5, 43.75], rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"buyback": {"menu": []}}, "buyback: its menu is empty"),
        ({"revenue_share": {"menu": [0.2, 0, 0.20]}}, "revenue_share: its menu has 0.2 twice"),
        ({"buyback": {"menu": [0, 1]}}, "buyback: must be from 0 to 0.999999"),
        ({"buyback": {"menu": 0.4}}, "buyback: must be a number, or a menu"),
        ({"buyback": {"menus": [0.4]}}, "buyback: must be a number, or a menu"),
        ({"buyback": [0, 0.4]}, "buyback: must be one number. To let the supplier choose"),
        (
            {"buyback": {"menu": np.arange(11) / 20}, "revenue_share": {"menu": [0, 0.1, 0.2]}},
            "buyback: the supplier has 33 contracts",
        ),
        (MENU | {"demand": "logit", "midpoint": 3}, "buyback: a menu is not modelled with a curve"),
    ],
)
def test_menus_with_no_meaning_are_refused_by_their_key(keys, message):
    for call in (npg_jax.make_game, npg_jax.equilibrium):
        with pytest.raises(InputError, match=message):
            call(**NOISY | keys)


@pytest.mark.parametrize("risk", [0, -1, 1.5])
def test_a_risk_outside_its_range_is_refused(risk):
    with pytest.raises(InputError, match="risk: must be from 1e-06 to 1"):
        npg_jax.equilibrium(**NOISY, risk=risk)
    with pytest.raises(InputError, match="risk: must be from 1e-06 to 1"):
        npg_jax.make_game({"name": "lnpg", "risk": risk}, **NOISY)


@pytest.mark.parametrize("points", [{"menu": [0, 0.4]}, [0, {"menu": [0, 0.4]}]])
def test_a_grid_takes_no_menu(points):
    with pytest.raises(InputError, match=r"grid\.buyback: a grid takes numbers, and not menus"):
        study(NOISY, grid={"buyback": points})
