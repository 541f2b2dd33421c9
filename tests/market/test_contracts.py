"""Contracts, penalties and fixed prices under perfect information."""

import json
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import npg_jax
from npg_jax import InputError, Trade
from npg_jax.market import newsvendor
from npg_jax.market.curves import FAMILIES
from npg_jax.market.equilibrium import best_wholesale_price, quick_wholesale_price
from npg_jax.market.families import LINEAR
from npg_jax.market.terms import Terms
from npg_jax.numerics import normal
from tests.expected import CONTRACTS
from tests.helpers import PAPER, quick_jit

CLASSICAL = {"theta0": 1010, "theta1": 1, "sigma": 300, "cost": 1, "fixed_price": 10}
RULES = ["riskless", "exact"]


def solved(**keys):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of a retailer's loss.
        return npg_jax.equilibrium(**keys)


def classical_curve(**terms):
    return LINEAR.curve(1010.0, 1.0, 300.0)._replace(terms=Terms({"cost": 1.0, **terms}))


@pytest.mark.parametrize(
    ("price", "terms", "expected"),
    [
        (5.0, {"buyback": 0.6}, (1169.785, 4009.500, 4286.434)),
        (1.0, {"revenue_share": 0.45}, (1272.537, 4366.658, 4064.489)),
    ],
)
def test_the_classical_answers_to_a_price(price, terms, expected):
    curve = classical_curve(fixed_price=10.0, **terms)
    firms = newsvendor.leader_profit, newsvendor.follower_profit
    profits = [profit(LINEAR, "riskless", curve, price) for profit in firms]
    order = newsvendor.order(LINEAR, curve, price, 10.0)
    assert [order, *profits] == pytest.approx(expected, abs=6e-4)


@pytest.mark.parametrize(
    ("buyback", "expected"),
    [
        (0, (7.99410, 10, 748.145, 5232.603, 1164.861)),
        (0.6, (8.45539, 10, 854.226, 6061.048, 1020.788)),
    ],
)
def test_the_classical_equilibria(buyback, expected, npg):
    flags = [f"--{key.replace('_', '-')}={x}" for key, x in CLASSICAL.items()]
    found = json.loads(npg("equilibrium", *flags, f"--buyback={buyback}", "--json")[1])
    for rule in RULES:
        assert tuple(found[rule].values()) == pytest.approx(expected, rel=1e-6)
    assert found["integrated"]["order"] == pytest.approx(1000 + 300 * norm.ppf(0.9))
    text = npg("equilibrium", *flags, f"--buyback={buyback}")[1]
    assert all(part in text for part in ("integrated firm", "1,384.47", "channel efficiency"))


@pytest.mark.parametrize("name", CONTRACTS)
def test_equilibria_agree_with_an_independent_implementation(name):
    market, expected, _ = CONTRACTS[name]
    assert tuple(solved(**market)["riskless"].values()) == pytest.approx(expected, rel=2e-6)


@pytest.mark.filterwarnings("ignore:.*invalid escape sequence")  # In stockpyl's docstrings.
@given(st.integers(0, 2**32))
def test_the_fixed_price_order_and_profit_are_stockpyls(seed):
    from stockpyl.newsvendor import newsvendor_normal

    random = np.random.default_rng(seed)
    salvage, cost, effective, price = np.sort(random.uniform(0.1, 9, 4))
    buyback, share, shortage = random.uniform(0, [0.9, 0.9, 5])
    mean, sigma, kept = 500.0, random.uniform(1, 60), 1 - share
    terms = {"cost": cost, "salvage": salvage, "buyback": buyback, "revenue_share": share}
    terms = Terms(terms | {"shortage": shortage, "fixed_price": price})
    curve, a = LINEAR.curve(mean + price, 1.0, sigma)._replace(terms=terms), kept * effective
    over, under = (1 - buyback) * (a - kept * salvage), kept * price - a + shortage
    order, mismatch = newsvendor_normal(over, under, mean, sigma)
    assert newsvendor.order(LINEAR, curve, a, price) == pytest.approx(order)
    profit = newsvendor.follower_profit(LINEAR, "exact", curve, a)
    assert profit == pytest.approx((kept * price - a) * mean - mismatch)


def test_stockpyls_example():
    terms = Terms({"shortage": 0.3, "fixed_price": 0.58})  # So o = 0.18 and u = 0.70.
    curve = LINEAR.curve(50.58, 1.0, 8.0)._replace(terms=terms)
    assert newsvendor.order(LINEAR, curve, 0.18, 0.58) == pytest.approx(56.603956)
    profit = newsvendor.follower_profit(LINEAR, "exact", curve, 0.18)
    assert 0.4 * 50 - profit == pytest.approx(1.997605)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("rule", RULES)
def test_revenue_sharing_without_noise(share, rule):
    found, kept = solved(theta0=40, theta1=5, sigma=0, cost=2, revenue_share=share)[rule], 1 - share
    assert found["wholesale_price"] / kept == pytest.approx((kept * 8 + 2) / (1 + kept))
    assert found["leader_profit"] == pytest.approx(5 * 36 / (4 * (1 + kept)))


@pytest.mark.parametrize(
    "market",
    [
        {"theta0": 40, "theta1": 5, "sigma": 5.8},
        {"theta0": 4, "theta1": 0.5, "sigma": 0.4, "demand": "exponential"},
    ],
)
def test_revenue_sharing_at_the_shared_cost_coordinates_the_chain(market):
    one_firm = solved(**market, cost=2, salvage=0.5)["integrated"]
    assert solved(**market, cost=2, salvage=0.5, revenue_share=0.4)["integrated"] == one_firm
    demand = FAMILIES[market.get("demand", "linear")]
    curve = demand.curve(*(np.array([market[key]], float) for key in ("theta0", "theta1", "sigma")))
    curve = curve._replace(terms=Terms({"cost": 2, "salvage": 0.5, "revenue_share": 0.4}))
    price = newsvendor.retail_price(demand, "exact", curve, 0.6 * 2)
    order = newsvendor.order(demand, curve, 0.6 * 2, price)
    profit = newsvendor.follower_profit(demand, "exact", curve, 0.6 * 2)
    assert np.ravel([price, order, profit / 0.6]) == pytest.approx([*one_firm.values()])


@given(st.integers(0, 2**32))
def test_the_two_profits_add_up_to_the_chains_whatever_the_contract(seed):
    random = np.random.default_rng(seed)
    salvage, cost = np.sort(random.uniform(0, 5, 2))
    buyback, share, shortage = random.uniform(0, [1, 1, 9]) * (random.random(3) < 0.7)
    terms = {"cost": cost, "salvage": salvage, "buyback": buyback, "revenue_share": share}
    a, p, b, demand = random.uniform([[0], [0], [0], [-20]], [[20], [20], [80], [80]], (4, 50))
    with jax.enable_x64(True):
        trade = Trade(a, p, b, demand, Terms(terms | {"shortage": shortage}))
        leader, follower = np.asarray(trade.leader_reward), np.asarray(trade.follower_reward)
    sales = np.clip(demand, 0, b)
    revenue = p * sales + salvage * (b - sales)
    assert leader + follower == pytest.approx(
        revenue - cost * b - shortage * np.fmax(demand - b, 0)
    )
    refund = buyback * (a - (1 - share) * salvage) * (b - sales)
    assert leader == pytest.approx((a - cost) * b + share * revenue - refund)


def random_market(random, demand, has_fixed_price):
    """The choke price, or the markup under exponential demand, is 1."""
    is_linear = demand == "linear"
    cost = random.uniform(0, 0.6 if is_linear else 2) * (random.random() < 0.7)
    sigma = np.exp(random.uniform(np.log(0.01), np.log(0.4 if is_linear else 1)))
    buyback, share, shortage = random.uniform(0, [0.9, 0.85, 0.5]) * (random.random(3) < 0.6)
    market = {"theta0": 1.0, "theta1": 1.0, "sigma": sigma, "cost": cost}
    market |= {"salvage": cost * random.random(), "buyback": buyback}
    market |= {"revenue_share": share, "shortage": shortage}
    fixed_price = cost + random.uniform(0.2, 0.8) * (1 - cost if is_linear else 3)
    return market | ({"fixed_price": fixed_price} if has_fixed_price else {})


def brute_force(demand, rule, market, a):
    """Both expected profits at the prices `a`, by trying retail prices and summing over demand."""
    c, s, k, r, g, sigma = (
        market[key] for key in ("cost", "salvage", "buyback", "revenue_share", "shortage", "sigma")
    )
    kept, a = 1 - r, np.reshape(a, (-1, 1))
    noise = np.linspace(-7, 7, 701 if len(a) > 1 else 70_001)
    weights = norm.pdf(noise) / norm.pdf(noise).sum()

    def profits(p):
        over, under = (1 - k) * (a - kept * s), np.maximum(kept * p - a + g, 1e-12)
        z = norm.ppf(np.clip(under / (over + under), 1e-6, 1 - 1e-6))[..., None]
        b, d = (
            np.maximum(1 - p, 0)[..., None] + sigma * x
            if demand == "linear"
            else np.exp(1 - p[..., None] + sigma * x - sigma**2 / 2)
            for x in (z, noise)
        )
        b = np.where(kept * p[..., None] > a[..., None], np.maximum(b, 0), 0)
        sales, unmet, b = np.clip(d, 0, b) @ weights, np.maximum(d - b, 0) @ weights, b[..., 0]
        revenue, refund = p * sales + s * (b - sales), k * (a - kept * s) * (b - sales)
        return (a - c) * b + r * revenue - refund, kept * revenue - a * b + refund - g * unmet

    w = a / kept
    p = (1 + w) / 2 if demand == "linear" else w + 1
    if "fixed_price" in market:
        p = market["fixed_price"] + 0 * a
    elif rule == "exact":
        low, high = (w, np.maximum(w, 1)) if demand == "linear" else (w, w + 12)
        for _ in range(4):
            tried = low + (high - low) * np.linspace(0, 1, 21)
            best = profits(tried)[1].argmax(-1, keepdims=True)
            low, p, high = (
                np.take_along_axis(tried, np.clip(best + i, 0, 20), -1) for i in (-1, 0, 1)
            )
    return [profit[:, 0] for profit in profits(p)]


@pytest.mark.slow
@pytest.mark.parametrize("demand", FAMILIES)
@pytest.mark.parametrize(
    ("rule", "has_fixed_price", "count"),
    [
        ("riskless", False, 12),
        ("riskless", True, 12),
        pytest.param("exact", False, 25, marks=pytest.mark.slow),
    ],
)
def test_equilibria_agree_with_a_brute_force_search(demand, rule, has_fixed_price, count):
    random = np.random.default_rng(15)
    for _ in range(count):
        market = random_market(random, demand, has_fixed_price)
        found = solved(**market, demand=demand)[rule]
        leader, follower = brute_force(demand, rule, market, found["wholesale_price"] * (1 - 1e-6))
        assert found["leader_profit"] == pytest.approx(leader.item(), rel=3e-3), market
        assert found["follower_profit"] == pytest.approx(follower.item(), abs=1e-4), market
        highest = market.get("fixed_price", 1 if demand == "linear" else market["cost"] + 8)
        prices = (1 - market["revenue_share"]) * np.linspace(market["cost"], highest, 60)[:-1]
        rival = prices[brute_force(demand, rule, market, prices)[0].argmax()]
        assert brute_force(demand, rule, market, rival)[0] <= 1.003 * leader.item(), market


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    ("rule", "has_fixed_price", "count"),
    [("riskless", False, 400), ("exact", True, 400), ("exact", False, 150)],
)
def test_the_quick_price_earns_what_the_best_one_does(name, rule, has_fixed_price, count):
    demand, random = FAMILIES[name], np.random.default_rng(3)
    markets = [random_market(random, name, has_fixed_price) for _ in range(count)]
    columns = {key: np.array([[market[key]] for market in markets]) for key in markets[0]}
    assert_quick_price_is_best(demand, rule, columns)


def assert_quick_price_is_best(demand, rule, columns):
    """`columns` has a column of values for each scenario key, with a row for each market."""
    curves = demand.curve(*(columns.pop(key) for key in ("theta0", "theta1", "sigma")))
    curves = curves._replace(terms=Terms(columns))
    best = newsvendor.leader_profit(
        demand, rule, curves, best_wholesale_price(demand, rule, curves)
    )
    in_round = quick_jit(lambda x: quick_wholesale_price(demand, rule, x))
    single = jax.tree.map(np.float32, curves)
    for price in (quick_wholesale_price(demand, rule, curves), in_round(single)):
        earned = newsvendor.leader_profit(demand, rule, curves, np.asarray(price, float))
        assert (earned >= 0.999 * best)[best > 1e-4].all()


@pytest.mark.parametrize("name", FAMILIES)
def test_the_exact_retailers_price_in_a_round_is_that_of_a_bisection(name):
    demand, random = FAMILIES[name], np.random.default_rng(4)
    markets = [random_market(random, name, False) for _ in range(2000)]
    columns = {key: np.array([market[key] for market in markets]) for key in markets[0]}
    curves = demand.curve(*(columns.pop(key) for key in ("theta0", "theta1", "sigma")))
    curves = curves._replace(terms=Terms(columns))
    margin = random.random(2000) * demand.price_span(1.0, columns["cost"])
    arguments = curves, curves.terms.wholesale_price(columns["cost"] + margin)
    in_round = quick_jit(lambda *x: newsvendor.retail_price(demand, "exact", *x))
    found = np.asarray(in_round(*jax.tree.map(np.float32, arguments)), float)
    assert found == pytest.approx(newsvendor.retail_price(demand, "exact", *arguments), abs=1e-4)
    best = newsvendor.follower_profit(demand, "exact", *arguments)
    assert (newsvendor.profit_at_price(demand, *arguments, found) > best - 1e-7).all()


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_the_quick_price_in_float32_without_noise(share):
    terms = Terms({"cost": 2.0, "buyback": 0.9, "revenue_share": share})
    curve = jax.tree.map(np.float32, LINEAR.curve(40.0, 5.0, 0.0)._replace(terms=terms))
    price, kept = (
        quick_jit(lambda x: quick_wholesale_price(LINEAR, "riskless", x))(curve),
        1 - share,
    )
    assert price == pytest.approx(kept * (kept * 8 + 2) / (1 + kept), rel=1e-4)


def test_the_upper_tail_in_float32():
    z = np.linspace(0, 8, 801, dtype=np.float32)
    assert np.asarray(quick_jit(normal.upper_tail)(z)) == pytest.approx(norm.sf(z), abs=2e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"buyback": 1}, "buyback: must be from 0 to 0.999999, not 1"),
        ({"revenue_share": -0.1}, "revenue_share: must be from 0 to"),
        ({"revenue_share": "40%"}, "revenue_share: must be a finite number"),
        ({"shortage": -1}, "shortage: must be from 0"),
        ({"fixed_price": 0}, "fixed_price: must be from 1e-06"),
        ({"fixed_price": 11}, "fixed_price: must be below the choke price, 10.43"),
        ({"fixed_price": 3, "cost": 3}, "fixed_price: must be at least 0.1% above the cost"),
        ({"fixed_price": 10.2, "cost": 9}, "fixed_price: with this much noise the retailer would"),
        ({"cost": 7, "sigma": 25, "buyback": 0.95}, "buyback: .* so nobody trades"),
        (
            {"demand": "exponential", "theta0": 3, "theta1": 1, "sigma": 0.3, "fixed_price": 40},
            "fixed_price: leaves a mean demand of",
        ),
    ],
)
def test_terms_with_no_meaning_are_refused_by_their_key(keys, message):
    for call in (npg_jax.make_game, npg_jax.equilibrium):
        with pytest.raises(InputError, match=message):
            call(**PAPER["fig8a"] | keys)


def test_a_drift_cannot_take_the_choke_price_below_a_fixed_price():
    drift = [{"kind": "jump", "at": 5, "theta0": 0.5}]
    with pytest.raises(InputError, match=r"drift can reach .* fixed_price must be below"):
        npg_jax.make_game(**PAPER["fig8a"], fixed_price=7, drift=drift)


def test_a_retailer_who_loses_money_is_warned_of(npg):
    for call in (npg_jax.make_game, npg_jax.equilibrium):
        with pytest.warns(UserWarning, match="would not take part"):
            call(**PAPER["fig8c"], cost=1, shortage=4)
        call(**PAPER["fig8c"], cost=1, shortage=2)  # Any warning would be an error.
    flags = ["--theta0=40", "--theta1=5", "--sigma=12", "--cost=3", "--shortage=60"]
    status, text, errors = npg("equilibrium", *flags)
    assert (status, "channel efficiency" in text) == (0, False)
    assert "Warning: Even a single firm would make no profit" in errors
