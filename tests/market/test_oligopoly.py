"""Demand that several retailers share, against published values, SciPy and brute force."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import npg_jax
from npg_jax.market import newsvendor
from npg_jax.market.demand import Curve
from npg_jax.market.equilibrium import best_wholesale_price
from npg_jax.market.oligopoly import AtOnePrice, LinearOligopoly, LogitOligopoly
from npg_jax.market.terms import Terms
from tests.expected import RETAILERS
from tests.helpers import CALVANO, DUOPOLY, PAPER, THREE

LINE = Curve(73.0, 7.0, 0.0, 73 / 7)
OF_CALVANO = Curve(1.0, 4.0, 0.0, 3.7)
MARKETS = {
    "two on a line": (LinearOligopoly(2, 2.0), LINE),
    "five on a line": (LinearOligopoly(5, 0.3), LINE),
    "three under logit": (LogitOligopoly(3, 2.0), OF_CALVANO),
    "a steep logit": (LogitOligopoly(2, 20.0), Curve(50.0, 9.0, 0.0, 20.8)),
}


def log_uniform(random, low, high):
    return np.exp(random.uniform(np.log(low), np.log(high), (200, 1)))


def expected_profit(mean, sigma, a, price, salvage):
    """The newsvendor's, when negative demand sells nothing."""
    order = np.maximum(
        stats.norm.ppf(np.clip((price - a) / (price - salvage), 1e-6, 1 - 1e-6), mean, sigma), 0
    )

    def loss(level):
        z = (level - mean) / sigma
        return sigma * (stats.norm.pdf(z) - z * stats.norm.sf(z))

    return (price - salvage) * (loss(0) - loss(order)) - (a - salvage) * order


@pytest.mark.parametrize(("n", "nash", "cartel"), [(2, 1.47293, 1.92498), (3, 1.37016, 2)])
def test_calvanos_nash_and_cartel_prices(n, nash, cartel):
    market = LogitOligopoly(n, 2.0)
    assert market.nash_price(OF_CALVANO, 1.0) == pytest.approx(nash, abs=5e-6)
    assert market.cartel_price(OF_CALVANO, 1.0) == pytest.approx(cartel, abs=5e-6)


@pytest.mark.parametrize("name", MARKETS)
@pytest.mark.parametrize("share", [0, 0.3, 0.7])
def test_nash_is_a_best_answer_to_itself_and_the_cartel_earns_most(name, share):
    market, curve = MARKETS[name]
    a, others = share * curve.choke_price, market.retailers - 1
    nash, cartel = market.nash_price(curve, a), market.cartel_price(curve, a)

    def best(demand):
        near = optimize.brute(
            lambda p: (a - p[0]) * demand(p[0]), [(a, a + 25)], Ns=500, finish=None
        )
        return optimize.minimize_scalar(lambda p: (a - p) * demand(p), (near, near + 1e-3)).x

    assert nash == pytest.approx(best(lambda p: market.mean(curve, p, [nash] * others)), rel=1e-6)
    assert cartel == pytest.approx(best(lambda p: market.total(curve, p)), rel=1e-6)
    if isinstance(market, LogitOligopoly):
        searched, known = (
            replace(market, is_noiseless=x).best_answer(curve, a, [nash] * others) for x in (0, 1)
        )
        assert (*searched, searched[0]) == pytest.approx((*known, min(nash, curve.choke_price)))
    gains = [market.profit_gain(curve, a, [price] * market.retailers) for price in (nash, cartel)]
    assert gains == pytest.approx([0, 1], abs=1e-8)
    assert market.profit_gain(curve, 1.01 * curve.choke_price, [nash] * market.retailers) == 0


def test_each_retailers_demand_is_the_models():
    market = LinearOligopoly(3, 4.0)
    assert 3 * market.mean(LINE, 6.0, [6.0, 6.0]) == pytest.approx(73 - 7 * 6)
    assert market.mean(LINE, 6.0, [5.0, 6.5]) == pytest.approx((73 - 42 - 28 * 0.25) / 3)
    assert (market.mean(LINE, 6.0, [10.0, 10.0]), market.mean(LINE, 9.0, [2.0, 2.0])) == (31, 0)
    attraction = np.exp(4 * (2 - np.array([1.5, 1.7, 2.2])))
    found = LogitOligopoly(3, 2.0).mean(OF_CALVANO, 1.5, [1.7, 2.2])
    assert found == pytest.approx(attraction[0] / (1 + attraction.sum()))


@pytest.mark.parametrize("n", [2, 8])
@pytest.mark.parametrize("kind", ["linear", "logit"])
def test_the_best_answer_earns_what_the_best_of_many_prices_does(kind, n):
    """The cases include kinks in a retailer's demand, and markets in which noise sells most."""
    random = np.random.default_rng(n)
    slope, sigma = log_uniform(random, 0.5, 20), log_uniform(random, 1e-3, 0.3)
    if kind == "linear":
        market, top = LinearOligopoly(n, log_uniform(random, 0.01, 100)), 1 / slope
        rivals = [top * random.uniform(0, 1.3, (200, 1))] * (n - 1)
    else:
        market = LogitOligopoly(n, log_uniform(random, 1, 6))
        top = market.midpoint + 6.9 / slope
        rivals = [market.midpoint * random.uniform(0.5, 1.2, (200, 1)) for _ in range(n - 1)]
    a = top * random.uniform(0.05, 0.8, (200, 1))
    curve = Curve(1 + 0 * top, slope, sigma, top, Terms({"cost": a / 2, "salvage": a / 4}))

    def profit(price):
        return expected_profit(market.mean(curve, price, rivals), sigma / n**0.5, a, price, a / 4)

    highest = profit(a + (top - a) * np.linspace(1e-4, 1, 1001)).max(-1, keepdims=True)
    price, found = market.best_answer(curve, a, rivals)
    scale = highest + 0.01 * (market.cartel_price(curve, a) - a) * market.total(curve, a)
    assert (abs(found - profit(price)) < 1e-5 * scale).all()
    assert np.quantile((highest - found) / scale, 0.98) < 1e-4
    assert ((highest - found) < 0.02 * scale).all()
    assert 0 < (price == top).mean() < 0.5


@pytest.mark.parametrize("n", [2, 8])
def test_the_suppliers_quick_price_earns_what_a_search_finds(n):
    random = np.random.default_rng(0)
    cost, sigma = random.uniform(0, 4, (200, 1)), 70 * log_uniform(random, 1e-3, 0.3)
    curve = Curve(70 + 0 * cost, 7.0, sigma, 10.0, Terms({"cost": cost, "salvage": cost / 2}))
    model = AtOnePrice.of_all(LinearOligopoly(n, log_uniform(random, 0.01, 100)))
    prices = (
        model.wholesale_price(curve, "riskless"),
        best_wholesale_price(model, "riskless", curve),
    )
    quick, best = (newsvendor.leader_profit(model, "riskless", curve, a) for a in prices)
    np.testing.assert_allclose(quick, best, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("name", "market"), [("duopoly", DUOPOLY), ("three", THREE)])
def test_the_equilibrium_agrees_with_an_independent_implementation(name, market):
    solved = npg_jax.equilibrium(**market)
    assert [*solved["riskless"].values()] == pytest.approx(RETAILERS[name][0], rel=1e-6)
    a = solved["riskless"]["wholesale_price"]
    assert solved["cartel"]["wholesale_price"] == a
    assert solved["cartel"]["retail_price"] == pytest.approx((solved["choke_price"] + a) / 2)


def test_one_retailer_has_the_papers_equilibria_whatever_the_substitution():
    usual = npg_jax.equilibrium(**PAPER["fig5"])
    assert npg_jax.equilibrium(**PAPER["fig5"], retailers=1, substitution=3) == usual


def test_the_command_shows_nash_beside_the_cartel(npg):
    flags = [f"--{key}={x}" for key, x in CALVANO.items() if key not in ("kappa", "price_max")]
    solved = json.loads(npg("equilibrium", *flags, "--json")[1])
    for name, rivals_too in [("riskless", 1), ("cartel", 2)]:
        a, price, order, *_ = solved[name].values()
        assert price - a == pytest.approx(1 / (4 * (1 - rivals_too * order / 2)))
    line = ["equilibrium", "--theta0=73", "--theta1=7", "--sigma=3.2", "--retailers=2"]
    status, table, _ = npg(*line, "--substitution=2")
    assert (status, "Nash retailers" in table, "5.96512" in table) == (0, True, True)
    status, _, message = npg(*line)
    assert (status, "substitution" in message) == (2, True)
