import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from npg_jax.market import newsvendor
from npg_jax.market.curves import DEMANDS, FAMILIES
from npg_jax.market.demand import Curve
from npg_jax.market.families import LINEAR
from npg_jax.market.scenario import KEYS
from npg_jax.numerics import normal
from tests import reference


@pytest.mark.parametrize(
    ("price", "cost", "sigma", "order", "profit"),
    [
        (0.88, 0.18, 8, 56.60395592743389, 33.002394806823354),
        (5.5, 1, 10, 59.084578685373856, 210.4768082523147),
    ],
)
def test_stockpyl_example_4_2_and_problem_4_3b(price, cost, sigma, order, profit):
    curve = Curve(50.0, 0.0, sigma, np.inf)
    assert newsvendor.order(LINEAR, curve, cost, price) == pytest.approx(order, rel=1e-12)
    found = newsvendor.expected_profit(LINEAR, curve, cost, price, order)
    assert found == pytest.approx(profit, rel=1e-7)


def test_stockpyl_profit_of_a_poor_order_and_loss_function():
    found = newsvendor.expected_profit(LINEAR, Curve(50.0, 0.0, 8, np.inf), 0.18, 0.88, 40.0)
    assert found == pytest.approx(27.643868447129613, rel=1e-7)
    assert normal.loss(1.3) == pytest.approx(0.04552796208651397, rel=1e-12)


def test_float32_quantile_is_within_its_bound_at_every_possible_draw():
    u = (np.arange(2**23) + 0.5) / 2**23
    found = np.asarray(jax.jit(normal.quantile)(u.astype(np.float32)))
    assert abs(found / special.ndtri(u) - 1).max() < 5e-7


def test_float32_loss_is_within_its_bound():
    z = np.linspace(0, 12, 100_001, dtype=np.float32)
    assert abs(np.asarray(jax.jit(normal.loss)(z)) - reference.loss(z.astype(float))).max() < 3e-7


def test_a_free_good_gives_a_finite_order_and_no_margin_gives_none():
    curve = LINEAR.curve(20.0, 2.0, 3.0)
    assert newsvendor.order(LINEAR, curve, 0.0, 5.0) == pytest.approx(10 + 3 * 4.753424)
    assert newsvendor.order(LINEAR, curve, 5.0, 5.0) == 0


@pytest.mark.parametrize(
    ("name", "market", "noise"),
    [
        ("linear", (9.0, 2.0, 4.0), stats.norm(3, 4)),
        ("exponential", (2.0, 0.3, 0.6), stats.lognorm(0.6, scale=np.exp(1.1 - 0.18))),
    ],
)
def test_expected_sales_are_the_integral_of_the_survival_function(name, market, noise):
    found = FAMILIES[name].expected_sales(FAMILIES[name].curve(*market), 3.0, 4.5)
    assert found == pytest.approx(integrate.quad(noise.sf, 0, 4.5)[0], rel=1e-9)


@given(
    st.sampled_from(list(FAMILIES)),
    st.floats(0.01, 1.5),
    st.floats(0.001, 0.95),
    st.floats(0.2, 20),
)
def test_no_price_beats_the_exact_followers(name, sigma, share, theta1):
    market = reference.truth(1.0, theta1, sigma, name)
    a = share * market.choke * (4 if name == "exponential" else 1)
    found = newsvendor.follower_profit(FAMILIES[name], "exact", Curve(*vars(market).values()), a)
    assert found == pytest.approx(market.value(a), rel=1e-6, abs=1e-8)


def test_a_config_can_name_every_model():
    assert tuple(DEMANDS) == KEYS["demand"].choices
