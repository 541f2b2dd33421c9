import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import npg_jax
from npg_jax.estimation.diagnostics import warnings_about
from npg_jax.estimation.regression import fit
from npg_jax.estimation.sales import Sales

pytestmark = pytest.mark.usefixtures("quick_compiler")


def observed(price, demand, stock=np.inf):
    return Sales(price, np.minimum(demand, stock), demand >= stock, {})


def draw(rows, low=2, high=8):
    random = np.random.default_rng(0)
    return random.uniform(low, high, rows), random.normal(size=rows)


def test_anscombes_first_set_gives_the_published_line():
    price = np.array([10, 8, 13, 9, 11, 14, 6, 4, 12, 7, 5.0])
    sold = np.array([8.04, 6.95, 7.58, 8.81, 8.33, 9.96, 7.24, 4.26, 10.84, 4.82, 5.68])
    found = fit(observed(price, sold), "linear")
    assert (found.theta0, found.theta1, found.r_squared) == pytest.approx(
        (3, -0.5, 0.667), abs=1e-3
    )
    assert found.stderr["theta1"] == pytest.approx(0.118, abs=1e-3)


def test_least_squares_is_scipys():
    price, noise = draw(50)
    sold = 100 - 9 * price + 5 * noise
    found, peer = fit(observed(price, sold), "linear"), stats.linregress(price, sold)
    assert (found.theta0, -found.theta1, found.r_squared) == pytest.approx(
        (peer.intercept, peer.slope, peer.rvalue**2)
    )
    assert list(found.stderr.values())[:2] == pytest.approx([peer.intercept_stderr, peer.stderr])


@pytest.mark.parametrize("stock", [np.inf, 30])
def test_exponential_demand_is_recovered_with_mean_one_noise(stock):
    price, noise = draw(20_000)
    found = fit(observed(price, np.exp(5 - 0.4 * price + 0.6 * noise - 0.18), stock), "exponential")
    for name, value in (("theta0", 5), ("theta1", 0.4), ("sigma", 0.6)):
        assert getattr(found, name) == pytest.approx(value, abs=3 * found.stderr[name])


@pytest.mark.parametrize("unit", [1, 1e6])
def test_censoring_is_undone_and_the_optimum_is_scipys(unit):
    price, noise = draw(3000)
    sales = observed(price, unit * (100 - 9 * price + 8 * noise), unit * 60)
    found, naive = fit(sales, "linear"), fit(observed(price, sales.quantity), "linear")
    values, errors = np.array(found[2:5]) / unit, np.array(list(found.stderr.values())) / unit
    assert (abs(values - [100, 9, 8]) < 3 * errors).all()
    assert naive.theta1 / unit < 7

    def loss(theta):
        demand, sold = stats.norm(theta[0] - theta[1] * price, theta[2]), sales.quantity / unit
        return -np.where(sales.sold_out, demand.logsf(sold), demand.logpdf(sold)).sum()

    peer = optimize.minimize(loss, [90, 8, 10], method="Nelder-Mead", tol=1e-8)
    assert values == pytest.approx(peer.x, rel=1e-6)
    # One standard error along a column of the covariance costs half a unit of log-likelihood.
    profile = optimize.minimize(lambda x: loss([x[0], values[1] + errors[1], x[1]]), values[::2])
    assert profile.fun - peer.fun == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    ("prices", "demand", "doubt"),
    [
        ((2, 8), lambda p: 100 - 9 * p, None),
        ((2, 8), lambda p: 100 + 0 * p, "not clearly negative"),
        ((7.8, 8.2), lambda p: 900 - 100 * p, "too little spread"),
        ((2, 8), lambda p: 100 - 2 * p, "far outside"),
        ((2, 8), lambda p: np.exp(9 - p), "negative demand on"),
    ],
)
def test_warnings_about(prices, demand, doubt):
    price, noise = draw(200, *prices)
    sales = observed(price, demand(price) + noise)
    found = warnings_about(sales, fit(sales, "linear"))
    assert doubt in found[0] if doubt else not found


def write_table(price, sold):
    np.savetxt("t.csv", np.column_stack([price, sold]), delimiter=",", header="p,q", comments="")
    return ["fit", "t.csv", "--price", "p", "--quantity", "q", "--write-config", "c.yaml"]


@pytest.mark.slow
@pytest.mark.parametrize(("money", "goods", "sigma"), [(1e-3, 1e5, 9), (1, 1, 35), (1e4, 0.01, 9)])
def test_a_written_config_learns_in_any_units(npg, money, goods, sigma):
    price, noise = draw(500)
    command = write_table(money * price, goods * (100 - 9 * price + sigma * noise))
    status, text, _ = npg(*command, "--json", "--no-plots")
    assert status == 0
    assert json.loads(text)["theta1"] == pytest.approx(9 * goods / money, rel=0.15)
    results = npg_jax.simulate("c.yaml", trials=256)
    share = results["final_leader_regret"] / (1000 * results["equilibrium_profit"])
    assert (share.mean("trial") < 0.02).all()
    assert (share > 0.1).mean() < 0.01


def test_an_existing_config_is_kept(npg):
    command = write_table([1, 2, 3, 4], [9, 7, 6, 3])
    Path("c.yaml").write_text("mine")
    status, _, message = npg(*command)
    assert (status, Path("c.yaml").read_text()) == (2, "mine")
    assert "--overwrite" in message
    assert Path("results/t-fit/fit.png").is_file()


@pytest.mark.parametrize(
    ("price", "sold", "message"),
    [
        ([1, 2], [9, 7], "at least 3"),
        ([2, 2, 2], [9, 7, 8], "Every row has the price 2"),
        ([1, 2, 3], [1, 2, 4], "No config was written"),
        ([1, 2, 3], [5, 5, 5], "No config was written"),
    ],
)
def test_tables_that_give_no_market(npg, price, sold, message):
    status, _, errors = npg(*write_table(price, sold), "--no-plots")
    assert status == 2
    assert message in errors


def test_too_few_rows_are_explained_by_those_skipped(npg, tmp_path):
    (tmp_path / "sales.csv").write_text("week,price,sold\n1,4,\n2,5,\n3,6,\n4,7,9\n")
    status, _, message = npg("fit", "sales.csv", "--price", "price", "--quantity", "sold")
    assert status == 2
    assert "the table has 1. Rows skipped: 3 (no sold)." in message
