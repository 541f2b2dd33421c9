"""Shapes and counts before any play: their tables, their equilibria, and what is refused."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import npg_jax
from npg_jax.config import noise
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from npg_jax.market.counts import Counts
from npg_jax.market.noise import Additive, scarfs_shape
from tests.expected import NOISES
from tests.helpers import PAPER, normals, quick_jit, study

with warnings.catch_warnings(action="ignore"):  # Its docstrings have invalid escapes.
    from stockpyl import newsvendor as stockpyl

LOADER = noise.NoiseLoader(Path(), [])
LINE = {"theta0": 73, "theta1": 7, "kappa": 1}


def made(given):
    return LOADER.load(noise.checked(given)).noise


def order_and_cost(kind, mean, sigma, overage, underage):
    """The newsvendor's order, and his expected cost of having too much or too little."""
    order = kind.quantile(mean, sigma, stats.norm.ppf(underage / (overage + underage)))
    sales = kind.expected_sales(mean, sigma, order)
    return order, overage * (order - sales) + underage * (kind.expected_demand(mean, sigma) - sales)


LOGNORMAL = stats.lognorm(0.3, scale=np.exp(6))


@pytest.mark.parametrize(
    ("given", "market", "expected"),
    [
        ("poisson", (50, 0, 0.18, 0.7), (56, 1.797235)),
        ("poisson", (6, 0, 1, 4), (8, 3.570107)),
        ({"kind": "negative_binomial", "dispersion": 2}, (6, 0, 1, 4), (9, 5.319031)),
        (LOGNORMAL, (LOGNORMAL.mean(), LOGNORMAL.std(), 1, 0.1765), (295.626645, 29.442544)),
    ],
)
def test_worked_examples(given, market, expected):
    assert order_and_cost(made(given), *market) == pytest.approx(expected, rel=3e-6)


def test_scarfs_order():
    order, _ = order_and_cost(Additive(scarfs_shape()), 900, 122, 10.1, 15.2)
    assert order == pytest.approx(925.11, abs=0.005)


COSTS = st.floats(0.1, 10)


@given(st.floats(0.1, 1e5), COSTS, COSTS)
def test_poisson_orders_and_costs_are_stockpyls(mean, overage, underage):
    expected = stockpyl.newsvendor_poisson(overage, underage, mean)
    assert order_and_cost(Counts(1), mean, 0, overage, underage) == pytest.approx(expected, 1e-6)


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_shapes_orders_and_costs_are_stockpyls(seed):
    random = np.random.default_rng(seed)
    shapes = stats.gamma(random.uniform(1, 9)), stats.beta(*random.uniform(0.8, 5, 2))
    demand, costs = shapes[seed % 2], random.uniform(0.2, 5, 2).tolist()
    expected = stockpyl.newsvendor_continuous(*costs, demand)
    found = order_and_cost(made(demand), demand.mean(), demand.std(), *costs)
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("dispersion", [1, 2.5])
def test_the_rounds_tables_of_counts_are_scipys_for_means_from_a_tenth_to_100000(dispersion):
    random, counts = np.random.default_rng(0), Counts(dispersion)
    mean = np.exp(random.uniform(np.log(0.1), np.log(1e5), 4000)).astype(np.float32)
    score = random.normal(size=4000).astype(np.float32)
    exact = counts.quantile(mean.astype(float), 0, score.astype(float))
    drawn, sales = quick_jit(
        lambda m, z, b: (counts.quantile(m, 0, z), counts.expected_sales(m, 0, b))
    )(mean, score, exact.astype(np.float32))
    assert abs(drawn - exact).max() <= 1
    assert np.mean(np.asarray(drawn) != exact) < 0.003
    errors = np.asarray(sales) - counts.expected_sales(mean.astype(float), 0, exact)
    assert (abs(errors) < 1e-4 * np.sqrt(dispersion * mean) + 1e-7 * mean).all()


@pytest.mark.parametrize("name", NOISES)
def test_equilibria_agree_with_an_independent_implementation(name):
    market, expected, _ = NOISES[name]
    found = npg_jax.equilibrium(**market)["riskless"]
    assert [*found.values()] == pytest.approx(expected, rel=1e-4)
    assert found["leader_profit"] == pytest.approx(expected[3], rel=2e-6)


def test_the_uniform_case_of_lariviere_and_porteus(npg):
    market = ["--theta0", 60, "--theta1", 1, "--sigma", 100 / 12**0.5, "--cost", 2]
    _, out, _ = npg(
        "equilibrium", *market, "--fixed-price", 10, "--noise", "{kind: uniform}", "--json"
    )
    found = json.loads(out)
    assert [*found["riskless"].values()] == pytest.approx([6, 10, 40, 160, 80], rel=1e-4)
    assert found["channel_efficiency"]["riskless"] == pytest.approx(0.75, rel=1e-4)


def test_the_exact_retailer_of_counts_has_the_best_price_of_a_fine_grid():
    found = npg_jax.equilibrium(30, 3, noise="poisson", cost=1)["exact"]
    a, prices = found["wholesale_price"] * (1 - 1e-6), np.linspace(1, 10, 9001)[:, None]
    sales = np.cumsum(stats.poisson.sf(np.arange(40), 30 - 3 * prices), axis=1)
    profits = prices * sales - a * np.arange(1, 41)
    assert found["follower_profit"] == pytest.approx(profits.max(), rel=1e-4)
    assert found["order"] == 1 + profits.max(0).argmax()


def test_the_normal_through_tables_has_the_default_equilibria():
    market = PAPER["fig8c"] | {"cost": 1, "buyback": 0.4}
    usual, tabulated = (npg_jax.equilibrium(**market, noise=x) for x in ("normal", "norm"))
    for rule in ("riskless", "exact"):
        assert tabulated[rule] == pytest.approx(usual[rule], rel=1e-3)  # Her peak is flat.
        assert tabulated[rule]["leader_profit"] == pytest.approx(usual[rule]["leader_profit"], 1e-5)


def test_a_column_of_residuals_is_its_distribution_in_any_unit(tmp_path):
    ranks = np.linspace(0, 1, 50)
    pd.DataFrame({"e": 1000 + 30 * ranks[::-1]}).to_csv(file := tmp_path / "e.csv")
    table = made({"kind": "table", "file": file, "column": "e"})
    found = order_and_cost(table, 50, 10, 1, 3)
    assert found == pytest.approx(order_and_cost(made("uniform"), 50, 10, 1, 3), rel=1e-6)


def test_every_spelling_of_a_noise_is_one_cell():
    spellings = [stats.t(5, 3, scale=2), stats.t(df=5), {"kind": " T", "df": "5.0"}]
    spellings.append({"kind": stats.t(5), "proportional": False})
    studies = [study(PAPER["fig8a"] | {"noise": x}) for x in spellings]
    assert len({x.keys[0] for x in studies}) == 1
    assert studies[0].resolved["scenarios"][0]["noise"] == {"kind": "t", "df": 5}
    plain, named = (study(PAPER["fig8a"] | x) for x in ({}, {"noise": {"kind": "normal"}}))
    assert (named.keys, named.resolved) == (plain.keys, plain.resolved)
    assert plain.keys != studies[0].keys


def test_a_distribution_of_ones_own_counts_by_its_shape():
    one, other = (stats.rv_histogram(([1, n], [0, 1, 2]), density=False)() for n in (2, 3))
    studies = [study(PAPER["fig8a"] | {"noise": x}) for x in (one, other)]
    assert studies[0].keys != studies[1].keys
    assert "(given from Python)" in json.dumps(studies[0].resolved)


def test_a_grid_over_shapes_or_a_parameter_has_one_kernel():
    by_parameter = study(PAPER["fig8a"] | {"noise": "t"}, grid={"noise.df": [3, 5, 30]})
    by_shape = study(PAPER["fig8a"], grid={"noise": ["uniform", {"kind": "t", "df": 5}]})
    assert len({*by_parameter.kernels, *by_shape.kernels}) == 1
    assert by_shape.coordinates["noise"] == ["uniform", "t(df=5)"]
    assert by_shape.keys[1] == by_parameter.keys[1] != by_parameter.keys[0]
    assert plan(load(by_shape.resolved)).keys == by_shape.keys


def test_a_users_curve_keeps_its_option_called_noise():
    curve = npg_jax.Demand(lambda params, p: params.theta0 - params.noise * p, {"noise": 7.0})
    with jax.numpy_dtype_promotion("standard"):
        (cell,) = study(PAPER["fig8a"] | {"demand": curve, "noise": 6.5}).cells
    assert (cell.values.scenario.keys["noise"], cell.structure.market.noise) == (6.5, None)


TABLE = {"kind": "table", "file": "e.csv"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"noise": "cauchy"}, "noise: has no variance"),
        ({"noise": {"kind": "t", "df": 2}}, "noise: has no variance"),
        ({"noise": {"kind": "invweibull", "c": 1.5}}, "noise: has no variance"),
        ({"noise": {"kind": "t", "df": -1}}, "noise: has parameters that SciPy does not allow"),
        ({"noise": "gama"}, "noise: 'gama' is no noise.*'gamma'"),
        ({"noise": "binom"}, "noise: 'binom' is not continuous"),
        ({"noise": stats.poisson(3)}, "noise: must be continuous"),
        ({"noise": 3}, "noise: must be a name"),
        ({"noise": "t"}, "noise.df: is missing. Write {kind: t, df: ...}"),
        ({"noise": "student_t"}, "noise: .*Did you mean 't'"),
        ({"noise": {"kind": "norm", "proportional": True}, "sigma": 9}, "sigma: is a share"),
        ({"noise": {"df": 5}}, "noise: needs a name"),
        ({"noise": {"kind": "t", "dof": 5}}, "noise.dof: is no parameter.*'df'"),
        ({"noise": {"kind": "norm", "scale": 5}}, "noise.scale: has no effect"),
        ({"noise": "poisson"}, "sigma: counts have none"),
        ({"noise": TABLE | {"column": "same"}}, "noise.column: has the same residual"),
        ({"noise": TABLE | {"column": "few"}}, "noise.column: has 19 residuals"),
        ({"noise": TABLE | {"column": "none"}}, "noise.file: .*none"),
        ({"noise": "uniform", "demand": "exponential", "sigma": 0.2}, "noise: exponential demand"),
    ],
)
def test_bad_noise_is_refused_by_its_key(keys, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"same": np.ones(30), "few": pd.Series(range(19))}, range(30)).to_csv("e.csv")
    with pytest.raises(npg_jax.InputError, match=rf"scenarios\[0\]\.{message}"):
        study(PAPER["fig8a"] | keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"features": normals(1)},
        {"theta0": {"uniform": [60, 80]}},
        {"drift": [{"kind": "walk", "theta0": 0.01}]},
        {"sigma_known": False},
        {"demand": "logit", "midpoint": 5},
    ],
)
def test_counts_are_refused_where_they_are_not_modelled(keys):
    with pytest.raises(npg_jax.InputError, match="noise: counts are not modelled with"):
        study(LINE | {"noise": "poisson"} | keys)
