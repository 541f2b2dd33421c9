import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from npg_jax.agents.estimators import Ridge, Row
from npg_jax.agents.regression import FeatureRegression, RidgeRegression
from npg_jax.numerics.sums import FOLD_EVERY, Sum


@jax.jit
def fit(prices, demands, ridge):
    estimator = RidgeRegression(Ridge(ridge, ridge))

    def stretch(sample, rows):
        sample, _ = jax.lax.scan(
            lambda s, row: (estimator.update(s, Row((), *row, True)), None), sample, rows
        )
        return estimator.fold(sample), None

    rows = [column.reshape(-1, FOLD_EVERY) for column in (prices, demands)]
    return estimator.fit(jax.lax.scan(stretch, estimator.init(), rows)[0]).estimate


def ridge_solution(prices, demands, ridge):
    x = np.column_stack([np.ones(len(prices)), -prices.astype(float)])
    gram = ridge * np.eye(2) + x.T @ x
    return np.linalg.solve(gram, x.T @ demands.astype(float)), gram


@given(st.integers(0, 2**32), st.sampled_from([1e-6, 1.0, 100.0]))
def test_it_is_ridge_regression(seed, ridge):
    prices, demands = np.random.default_rng(seed).uniform(0, 20, (2, 3 * FOLD_EVERY))
    theta, gram = ridge_solution(prices, demands, ridge)
    with jax.enable_x64(True):
        found = jax.device_get(fit(prices, demands, ridge))
    assert found[:2] == pytest.approx(theta, rel=1e-9)
    assert found.weight * found.spread == pytest.approx(np.linalg.det(gram), rel=1e-9)


def test_rotations_give_weighted_ridge_regression_and_the_rounds_own_line():
    random, estimator = np.random.default_rng(0), FeatureRegression(Ridge(0.1, 0.3), features=3)
    table, weights = random.normal(2, 1, (40, 5)), random.uniform(0.1, 1, 40)
    x = np.column_stack([np.ones(40), table[:, :3], -table[:, 3]])
    gram = np.diag([0.1] * 4 + [0.3]) + x.T @ (weights[:, None] * x)
    theta = np.linalg.solve(gram, x.T @ (weights * table[:, 4]))

    def observe(factor, pair):
        row, weight = pair
        return estimator.update(factor, Row(tuple(row[:3]), row[3], row[4], True, weight)), None

    with jax.enable_x64(True):
        factor, _ = jax.lax.scan(observe, estimator.init(), (table, weights))
        estimate, rows, log_volume, coefficients, _ = estimator.fit(factor, tuple(table[0, :3]))
        assert rows == 40
        assert np.array(coefficients()) == pytest.approx(theta)
        assert estimate.theta0 == pytest.approx(x[0, :4] @ theta[:4])
        assert estimate.leverage(table[0, 3]) == pytest.approx(x[0] @ np.linalg.solve(gram, x[0]))
        assert log_volume == pytest.approx(np.log(np.linalg.det(gram) / 3e-5))


def test_float32_keeps_the_slope_after_a_million_settled_prices():
    random = np.random.default_rng(0)
    prices = np.concatenate([np.linspace(1, 9, 8), random.normal(7.5, 1e-3, 2**20 - 8)])
    demands = 8000 - 600 * prices + random.normal(0, 250, 2**20)
    prices, demands = prices.astype(np.float32), demands.astype(np.float32)
    theta, _ = ridge_solution(prices, demands, 1e-6)
    assert np.array(fit(prices, demands, 1e-6)[:2]) == pytest.approx(theta, rel=1e-4)


def test_a_million_tenths_make_a_hundred_thousand():
    def stretch(_, total):
        return jax.lax.fori_loop(0, FOLD_EVERY, lambda _, s: s.add(jnp.float32(0.1)), total).fold()

    total = jax.lax.fori_loop(0, 10**6 // FOLD_EVERY, stretch, Sum.zero())
    assert float(total.value) == pytest.approx(100_000, rel=1e-6)
