import jax
import numpy as np
import pytest

import npg_jax
from npg_jax.market import newsvendor
from npg_jax.market.benchmark import tabulate
from npg_jax.market.curves import FAMILIES
from npg_jax.market.equilibrium import best_wholesale_price, quick_wholesale_price
from npg_jax.market.families import LINEAR
from tests import reference
from tests.expected import EQUILIBRIA
from tests.helpers import PAPER


def solve(name):
    return npg_jax.equilibrium(*list(PAPER[name].values())[:3])


@pytest.mark.parametrize(("name", "rule"), EQUILIBRIA)
def test_the_papers_markets(name, rule):
    assert tuple(solve(name)[rule].values()) == pytest.approx(EQUILIBRIA[name, rule], rel=1e-5)


@pytest.mark.parametrize("rule", ["riskless", "exact"])
def test_double_marginalisation_without_noise(rule):
    solved = npg_jax.equilibrium(40, 5, 0)
    assert tuple(solved[rule].values()) == pytest.approx((4, 6, 10, 40, 20), rel=1e-6)
    assert solved["channel_efficiency"][rule] == pytest.approx(0.75)
    assert (solved["epsilon_B"], solved["epsilon_hat"]) == pytest.approx((0, 0), abs=1e-6)


@pytest.mark.parametrize("rule", ["riskless", "exact"])
def test_exponential_demand_without_noise_has_two_equal_markups(rule):
    solved = npg_jax.equilibrium(3, 0.5, 0, "exponential")
    assert tuple(solved[rule].values()) == pytest.approx((2, 4, np.e, 2 * np.e, 2 * np.e), rel=1e-6)
    assert solved["channel_efficiency"][rule] == pytest.approx(2 / np.e)


@pytest.mark.parametrize("market", [(40, 5, 5.8, "linear"), (3, 0.5, 0.7, "exponential")])
def test_penalties_match_brute_force(market):
    solved, plain = npg_jax.equilibrium(*market), reference.truth(*market)
    prices = np.linspace(0, plain.choke, 300)
    worst = max(plain.value(a) - plain.profit(a, plain.riskless_price(a)) for a in prices)
    right, wrong = (plain.best_wholesale_price(rule) for rule in ("exact", "riskless"))
    penalty = plain.leader_profit(right, "exact") - plain.leader_profit(wrong, "exact")
    assert solved["epsilon_B"] == pytest.approx(worst, rel=1e-3)
    assert solved["epsilon_hat"] == pytest.approx(penalty, rel=1e-3)


@pytest.mark.parametrize(("clarity", "share"), [(0, 0.1406), (6, 0.3392), (20, 0.4322), (1e7, 0.5)])
def test_the_best_share_of_the_choke_price(clarity, share):
    curve = LINEAR.curve(clarity + 1e-9, clarity + 1e-9, 1.0)
    assert quick_wholesale_price(LINEAR, "riskless", curve) == pytest.approx(share, abs=5e-5)


def test_the_exact_followers_table_serves_both_precisions_in_one_process():
    quick = jax.jit(lambda s: quick_wholesale_price(LINEAR, "exact", LINEAR.curve(s, s, 1.0)))
    expected = quick_wholesale_price(LINEAR, "exact", LINEAR.curve(9.0, 9.0, 1.0))
    assert quick(9.0) == pytest.approx(expected, rel=1e-6)
    with jax.enable_x64(True):
        assert quick(9.0).item() == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("rule", ["riskless", "exact"])
def test_the_quick_price_loses_next_to_nothing(name, rule):
    demand = FAMILIES[name]
    curves = demand.standard(np.random.default_rng(0).uniform(0, 1, (1000, 1)))
    best, quick = (
        newsvendor.leader_profit(demand, rule, curves, price(demand, rule, curves))
        for price in (best_wholesale_price, quick_wholesale_price)
    )
    has_kink = (name, rule) == ("linear", "exact")
    assert (1 - quick / best).max() < (1e-3 if has_kink else 1e-9)
    assert np.quantile(1 - quick / best, 0.97) < 1e-8


@pytest.mark.parametrize(
    "market",
    [
        (18, 7, 3.2, "linear"),
        (900, 20, 1, "linear"),
        (3, 5, 3, "linear"),
        (4, 2, 0.5, "exponential"),
    ],
)
def test_regret_tables_are_within_their_bounds(market):
    demand, plain = FAMILIES[market[-1]], reference.truth(*market)
    curves = demand.curve(*np.reshape(market[:3], (3, 1, 1)).astype(float))
    tables = tabulate(demand, "riskless", curves, np.full((1, 1), 50.0))
    best, _, gap, value = jax.tree.map(lambda values: values[0], tables)
    prices = np.random.default_rng(0).uniform(0, 1.1 * plain.choke, 150)
    gap_errors = abs(gap.at(prices) - best + plain.leader_profit(prices)) / best
    assert gap_errors.max() < 2e-4
    assert np.median(gap_errors) < 1e-6
    values = [plain.value(a) for a in prices]
    assert value.at(prices) == pytest.approx(values, abs=2e-5 * plain.value(0))
