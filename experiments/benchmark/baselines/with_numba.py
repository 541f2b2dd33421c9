"""Numba on all cores, with the closed-form argmax and the engine's own fits of Φ⁻¹ and L.

Rounds are the outer loop and a few trials the inner one, so that the CPU overlaps their work.
"""

import math

import numba
import numpy as np

from experiments.benchmark.baselines.market import (
    BEST_PROFIT,
    KAPPA,
    PRICE_MAX,
    RIDGE,
    SHARES,
    SIGMA,
    STEP,
    THETA0,
    THETA1,
    VALUES,
)
from npg_jax.numerics.normal import LOSS_ROOT, QUANTILE_ABOVE, QUANTILE_BELOW

_LANES = 32
_compiled = numba.njit(fastmath=True, error_model="numpy")


@_compiled
def _horner(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@_compiled
def _order(slope: float, choke: float, a: float) -> float:
    if a >= choke:
        return 0.0
    u = min(max(2 * a / (choke + a), 1e-6), 1 - 1e-6)
    w = -math.log(4 * u * (1 - u))
    quantile = (2 * u - 1) * _horner(QUANTILE_ABOVE, w) / _horner(QUANTILE_BELOW, w)
    return max(slope * (choke - a) / 2 - SIGMA * quantile, 0.0)


@_compiled
def _loss(z: float) -> float:
    return _horner(LOSS_ROOT, min(abs(z), 6.0)) ** 4 + max(-z, 0.0)


@_compiled
def _interpolate(values: np.ndarray, x: float) -> float:
    position = x * (len(values) - 1)
    index = min(int(position), len(values) - 2)
    return values[index] + (position - index) * (values[index + 1] - values[index])


@_compiled
def _trade(hat0: float, hat1: float, r: float, cap: float) -> tuple[float, float, float]:
    choke, room = cap, hat1 * hat1 - r * r
    if hat0 > 0 and hat1 > r:
        choke = min((hat0 * hat1 + r * math.sqrt(hat0 * hat0 + room)) / room, cap)
    slope = max((choke * hat0 + hat1) / (choke * choke + 1), 0.0)
    peak = choke * _interpolate(SHARES, slope * choke / (slope * choke + 5 * SIGMA))
    low = math.floor(peak / STEP) * STEP
    at_low, at_high = _order(slope, choke, low), _order(slope, choke, low + STEP)
    a, b = (low + STEP, at_high) if (low + STEP) * at_high > low * at_low else (low, at_low)
    return a, (choke + a) / 2, b


@_compiled
def _play_lanes(regrets: np.ndarray, horizon: int, seed: int) -> None:
    np.random.seed(seed)  # noqa: NPY002
    lanes = regrets.shape[1]
    weight, is_opening = np.full(lanes, RIDGE), np.ones(lanes, np.bool_)
    mean_p, mean_d, squares, products, top, last = np.zeros((6, lanes))
    for t in range(1, horizon + 1):
        r = KAPPA * math.sqrt(math.log(max(t, 3)) / max(t, 3))
        rung = min(PRICE_MAX / 256 * 1.4 ** min(t - 1, 20), PRICE_MAX)
        for k in range(lanes):
            hat1 = -products[k] / (squares[k] + RIDGE)
            hat0 = mean_d[k] + hat1 * mean_p[k]
            if is_opening[k]:
                a, p, b = rung / 2, rung, max(last[k], 0.0)
            else:
                a, p, b = _trade(hat0, hat1, r, min(PRICE_MAX, 2 * top[k]))
            mean = max(THETA0 - THETA1 * p, 0.0)
            last[k] = d = mean + SIGMA * np.random.standard_normal()  # noqa: NPY002
            if is_opening[k] or hat0 - hat1 * p > 0:
                weight[k] += 1
                away = p - mean_p[k]
                mean_p[k] += away / weight[k]
                mean_d[k] += (d - mean_d[k]) / weight[k]
                squares[k] += away * (p - mean_p[k])
                products[k] += away * (d - mean_d[k])
                top[k] = max(top[k], p)
            if rung >= PRICE_MAX or (t >= 4 and d < mean_d[k] / 2):
                is_opening[k] = False
            profit = p * SIGMA * (_loss(-mean / SIGMA) - _loss((b - mean) / SIGMA)) - a * b
            regrets[0, k] += BEST_PROFIT - a * _order(THETA1, THETA0 / THETA1, a)
            regrets[1, k] += BEST_PROFIT - a * b
            regrets[2, k] += _interpolate(VALUES, a / PRICE_MAX) - profit


@numba.njit(parallel=True)
def play(trials: int, horizon: int) -> np.ndarray:
    """Play the trials, and return their three final regrets, with the shape (3, trials)."""
    regrets = np.zeros((3, trials))
    for block in numba.prange((trials + _LANES - 1) // _LANES):
        _play_lanes(regrets[:, block * _LANES : (block + 1) * _LANES], horizon, block)
    return regrets
