"""A round over an array of trials, for NumPy or JAX, with the leader left open."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmark.baselines import market
from experiments.benchmark.baselines.market import KAPPA, PRICE_MAX, RIDGE, SIGMA, THETA0, THETA1

Array = Any


class Trials(NamedTuple):
    """The state of every trial: its regression, its opening and its regrets so far."""

    weight: Array
    mean_price: Array
    mean_demand: Array
    squares: Array
    products: Array
    top_price: Array
    is_opening: Array
    last_demand: Array
    last_reward: Array
    regrets: Array


class Library(NamedTuple):
    """The game, written with one array library and its special functions."""

    xp: ModuleType
    special: ModuleType

    def start(self, trials: int) -> Trials:
        """Return the state of this many trials before round 1."""
        zero, regrets = self.xp.zeros(trials), self.xp.zeros((3, trials))
        return Trials(zero + RIDGE, zero, zero, zero, zero, zero, zero == 0, zero, zero, regrets)

    def order(self, slope: Array, choke: Array, a: Array) -> Array:
        """Return the order of a riskless follower at the wholesale price `a`."""
        xp, p = self.xp, (choke + a) / 2
        ratio = xp.clip(a / xp.maximum(p, 1e-20), 1e-6, 1 - 1e-6)
        quantile = slope * xp.maximum(choke - p, 0) - SIGMA * self.special.ndtri(ratio)
        return xp.where(p > a, xp.maximum(quantile, 0), 0)

    def loss(self, z: Array) -> Array:
        """Return the standard normal loss function at `z`."""
        return self.xp.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * self.special.ndtr(-z)

    def belief(self, s: Trials, t: Array) -> tuple[Array, Array, Array, Array]:
        """Return the estimates θ̂0 and θ̂1, and the optimistic slope and choke price."""
        xp, clock = self.xp, self.xp.maximum(t, 3)
        hat1 = -s.products / (s.squares + RIDGE)
        hat0, r = s.mean_demand + hat1 * s.mean_price, KAPPA * xp.sqrt(xp.log(clock) / clock)
        room = xp.maximum(hat1 * hat1 - r * r, 1e-20)
        root = (hat0 * hat1 + r * xp.sqrt(hat0 * hat0 + room)) / room
        cap = xp.minimum(PRICE_MAX, 2 * s.top_price)
        choke = xp.where((hat0 > 0) & (hat1 > r), xp.minimum(root, cap), cap)
        return hat0, hat1, xp.maximum((choke * hat0 + hat1) / (choke * choke + 1), 0), choke

    def play_round(self, s: Trials, t: Array, noise: Array, leader: Callable[..., Array]) -> Trials:
        """Play round `t` of every trial, in which `leader` chooses the wholesale prices."""
        xp = self.xp
        hat0, hat1, slope, choke = self.belief(s, t)
        rung = xp.minimum(PRICE_MAX / 256 * 1.4 ** xp.minimum(t - 1, 20), PRICE_MAX)
        a = xp.where(s.is_opening, rung / 2, leader(s, slope, choke))
        p = xp.where(s.is_opening, rung, (choke + a) / 2)
        b = xp.where(s.is_opening, xp.maximum(s.last_demand, 0), self.order(slope, choke, a))
        mean = xp.maximum(THETA0 - THETA1 * p, 0)
        d = mean + SIGMA * noise

        enters = s.is_opening | ((a < choke) & (hat0 - hat1 * p > 0))
        weight, away = s.weight + enters, enters * (p - s.mean_price)
        mean_price = s.mean_price + away / weight
        mean_demand = s.mean_demand + enters * (d - s.mean_demand) / weight
        profit = p * SIGMA * (self.loss(-mean / SIGMA) - self.loss((b - mean) / SIGMA)) - a * b
        regrets = [
            market.BEST_PROFIT - a * self.order(THETA1, THETA0 / THETA1, a),
            market.BEST_PROFIT - a * b,
            _interpolate(xp, market.VALUES, a / PRICE_MAX) - profit,
        ]
        return Trials(
            weight,
            mean_price,
            mean_demand,
            squares=s.squares + away * (p - mean_price),
            products=s.products + away * (d - mean_demand),
            top_price=xp.maximum(s.top_price, enters * p),
            is_opening=s.is_opening & (rung < PRICE_MAX) & ~((t >= 4) & (d < mean_demand / 2)),
            last_demand=d,
            last_reward=a * b,
            regrets=s.regrets + xp.stack(regrets),
        )

    def closed_form_leader(self, s: Trials, slope: Array, choke: Array) -> Array:
        """Return LNPG's wholesale price: the better of the two grid points around the peak."""
        level = slope * choke
        peak = choke * _interpolate(self.xp, market.SHARES, level / (level + 5 * SIGMA))
        low = self.xp.floor(peak / market.STEP) * market.STEP
        high = low + market.STEP
        is_higher = high * self.order(slope, choke, high) > low * self.order(slope, choke, low)
        return self.xp.where(is_higher, high, low)


def _interpolate(xp: ModuleType, values: np.ndarray, x: Array) -> Array:
    """`values` are evenly spaced over [0, 1]."""
    table, position = xp.asarray(values), x * (len(values) - 1)
    index = xp.minimum(position.astype(int), len(values) - 2)
    return table[index] + (position - index) * (table[index + 1] - table[index])
