"""LNPG with costs, an unknown σ, only sales and normal features, in plain float64 matrices."""

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import norm

from tests.reference import loss, radius, refine, uniforms


class Chain:
    """A line, and the costs of serving it."""

    def __init__(self, level, slope, sigma, choke, cost, salvage):
        self.level, self.slope, self.sigma, self.choke = level, slope, sigma, choke
        self.cost, self.salvage = cost, salvage

    def mean(self, p):
        return np.maximum(self.level - self.slope * p, 0)

    def order(self, a, p):
        ratio = np.clip((a - self.salvage) / np.maximum(p - self.salvage, 1e-300), 1e-6, 1 - 1e-6)
        return np.where(p > a, np.maximum(self.mean(p) + self.sigma * ndtri(1 - ratio), 0), 0)

    def leader_profit(self, a):
        return (a - self.cost) * self.order(a, (self.choke + a) / 2)

    def profit(self, a, p, b):
        mean, sigma = self.mean(p), self.sigma
        sales = sigma * (loss(-mean / sigma) - loss((b - mean) / sigma))
        return p * sales + self.salvage * (b - sales) - a * b

    def regrets(self, a, p, b):
        best = self.leader_profit(refine(self.leader_profit, self.cost, self.choke))
        price = refine(lambda p: self.profit(a, p, self.order(a, p)), a, max(a, self.choke))
        value = self.profit(a, price, self.order(a, price))
        return (
            best - self.leader_profit(a),
            best - (a - self.cost) * b,
            value - self.profit(a, p, b),
        )


class Regression:
    def __init__(self, size):
        self.gram, self.moment = 1e-6 * np.eye(size), np.zeros(size)
        self.rows, self.squares, self.top, self.counted = 0, 0.0, 0.0, 0.0

    @property
    def theta(self):
        return np.linalg.solve(self.gram, self.moment)

    @property
    def sigma(self):
        squares = max(self.squares - 1e-6 * self.theta @ self.theta, 0)
        return np.sqrt(squares / max(self.counted - len(self.moment), 1))

    def add(self, x, y, side, sigma):
        m, h, weight = x @ self.theta, x @ np.linalg.solve(self.gram, x), 1.0
        square = (y - m) ** 2 / (1 + h)
        count = 20 / (20 + self.rows) if side else 1
        self.counted += count
        if side:
            v = sigma * np.sqrt(1 + h)
            z = np.clip(side * (y - m) / v, -6, 6)
            hazard = norm.pdf(z) / ndtr(-z)
            delta = hazard * (hazard - z)
            y, weight = m + side * v * hazard / delta, delta / (1 + h * (1 - delta))
            square = sigma**2 * (count + z * hazard)
        self.gram += weight * np.outer(x, x)
        self.moment += weight * y * x
        self.rows, self.squares, self.top = (
            self.rows + 1,
            self.squares + square,
            max(self.top, -x[-1]),
        )


def optimistic(level, slope, reach, length, cap):
    m, choke = level / length, np.inf
    if m > 0 and slope > reach:
        choke = length * np.tan(np.arctan2(m, slope) + np.arcsin(reach / np.hypot(m, slope)))
    choke = min(choke, cap)
    believed = max(0, (choke / length * m + slope) / ((choke / length) ** 2 + 1))
    return choke * believed, believed, choke


def play(horizon, theta0, theta1, sigma, kappa, cost=0, salvage=0, features=(), **information):
    """Trial 0 of seed 0, by metric."""
    rounds, k = np.arange(1, horizon + 1), len(features)
    noise = ndtri(uniforms(0, 0, rounds)[0])
    standard = np.array([ndtri(uniforms(0, 0, rounds, 5 + i // 2)[i % 2]) for i in range(k)])
    grid, fit, rows = np.linspace(cost, 50, 5001), Regression(k + 2), []
    is_known, sees_sales = (
        information.get("sigma_known", True),
        information.get("observe") == "sales",
    )
    rung, here, seen, is_opening = 0, 0, [], True
    last, stock = 0.0, 32 * sigma if is_known else 1.0
    for t, x in zip(rounds, standard.reshape(k, horizon).T, strict=True):
        raw = [f.get("mean", 0) + f.get("sd", 1) * z for f, z in zip(features, x, strict=True)]
        level = theta0 + sum(f["effect"] * value for f, value in zip(features, raw, strict=True))
        true = Chain(level, theta1, sigma, level / theta1, cost, salvage)
        spread, theta, context = sigma if is_known else fit.sigma, fit.theta, np.append(1, x)
        if is_opening:
            p = min(cost + (50 - cost) / 256 * 1.4**rung, 50)
            a, b, enters = (cost + p) / 2, stock if sees_sales else max(last, 0), True
        else:
            estimated, length = context @ theta[:-1], np.linalg.norm(context)
            *line, choke = optimistic(
                estimated, theta[-1], radius(kappa, t), length, min(50, 2 * fit.top)
            )
            believed = Chain(*line, spread, choke, cost, salvage)
            a = grid[np.argmax(believed.leader_profit(grid))]
            p = (choke + a) / 2
            b, enters = believed.order(a, p), a < choke and estimated > theta[-1] * p
        d = true.mean(p) + sigma * noise[t - 1]
        last = min(max(d, 0), b) if sees_sales else d
        side = sees_sales and (1 if d >= b else -int(d <= 0))
        rows.append((a, p, b, d, *true.regrets(a, p, b)))
        if is_opening and side > 0:
            stock *= 8
            continue
        if enters and (b > 0 or not sees_sales):
            fit.add(np.append(context, -p), last, side, spread)
        if is_opening:
            seen.append(last)
            stock, hold = 2 * np.mean(seen) + 2 * (sigma if is_known else fit.sigma), 1 + -(-k // 2)
            here += 1
            goes_on = p < 50 and (rung < 3 or np.mean(seen[-here:]) >= np.mean(seen) / 2)
            if here >= hold and (goes_on or not sees_sales or here >= 3):
                rung, here, is_opening = rung + 1, 0, goes_on
    names = ["wholesale_price", "retail_price", "order", "demand"]
    names += ["leader_regret", "leader_regret_realized", "follower_regret"]
    columns = zip(names, np.array(rows, float).T, strict=True)
    return {name: np.cumsum(x) if "regret" in name else x for name, x in columns}
