"""The game in plain float64 NumPy, by matrices and brute force, with none of the engine's code."""

from dataclasses import dataclass, field

import numpy as np
from jax.extend.random import threefry_2x32
from scipy import optimize
from scipy.special import ndtr, ndtri


def uniforms(seed, trial, rounds, stream=0):
    """Both uniforms of each round, from JAX's own Threefry."""
    rounds = np.asarray(rounds, np.uint32) + np.uint32(stream << 28)
    counters = np.concatenate([np.full_like(rounds, trial), rounds])
    bits = np.asarray(threefry_2x32(np.array(divmod(seed, 2**32), np.uint32), counters))
    return ((bits >> 9) + 0.5).reshape(2, -1) / 2**23


def loss(z):
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z)


def refine(objective, low, high, points=401):
    """The maximiser on [low, high]: the best of a grid, polished by SciPy."""
    grid = np.linspace(low, high, points)
    at = np.argmax(objective(grid))
    bounds = grid[max(at - 1, 0)], grid[min(at + 1, points - 1)]
    options = {"xatol": 1e-11}
    return optimize.minimize_scalar(lambda x: -objective(x), bounds=bounds, options=options).x


@dataclass
class Line:
    theta0: float
    theta1: float
    sigma: float
    choke: float

    def mean(self, p):
        return np.maximum(self.theta0 - self.theta1 * p, 0)

    def draw(self, p, noise):
        return self.mean(p) + self.sigma * noise

    def link(self, demand):
        return demand

    def sales(self, p, b):
        mean, sigma = self.mean(p), self.sigma
        return sigma * (loss(-mean / sigma) - loss((b - mean) / sigma))

    def riskless_price(self, a):
        return (self.choke + a) / 2

    def highest_price(self, a):
        return self.choke

    def order(self, a, p):
        ratio = np.clip(a / np.maximum(p, 1e-300), 1e-6, 1 - 1e-6)
        return np.where(p > a, np.maximum(self.draw(p, ndtri(1 - ratio)), 0), 0)

    def profit(self, a, p, b=None):
        b = self.order(a, p) if b is None else b
        return p * self.sales(p, b) - a * b

    def price(self, a, rule):
        if rule == "riskless":
            return self.riskless_price(a)
        if a >= self.highest_price(a):
            return self.choke
        return refine(lambda p: self.profit(a, p), a, self.highest_price(a))

    def leader_profit(self, a, rule="riskless"):
        price = self.riskless_price(a) if rule == "riskless" else np.vectorize(self.price)(a, rule)
        return a * self.order(a, price)

    def value(self, a):
        return self.profit(a, self.price(a, "exact"))

    def best_wholesale_price(self, rule):
        return refine(lambda a: self.leader_profit(a, rule), 0, 2 * self.choke, points=41)


class Exponential(Line):
    def mean(self, p):
        return np.exp(self.theta0 - self.theta1 * p)

    def draw(self, p, noise):
        return self.mean(p) * np.exp(self.sigma * noise - self.sigma**2 / 2)

    def link(self, demand):
        return np.log(demand) + self.sigma**2 / 2

    def sales(self, p, b):
        """The mean, less Black and Scholes's price of a call struck at the order."""
        d1 = np.log(self.mean(p) / np.maximum(b, 1e-300)) / self.sigma + self.sigma / 2
        return self.mean(p) * ndtr(-d1) + b * ndtr(d1 - self.sigma)

    def riskless_price(self, a):
        return a + self.choke

    def highest_price(self, a):
        return a + 10 * self.choke


def truth(theta0, theta1, sigma, demand="linear", **_):
    if demand == "linear":
        return Line(theta0, theta1, sigma, theta0 / theta1)
    return Exponential(theta0, theta1, sigma, 1 / theta1)


@dataclass
class Learner:
    market: Line
    ridge: float = 1e-6
    price_max: float = 50.0
    prices: list = field(default_factory=list)
    demands: list = field(default_factory=list)

    def observe(self, price, demand):
        self.prices.append(price)
        self.demands.append(self.market.link(demand))

    def fit(self):
        """θ̂ and V."""
        x = np.column_stack([np.ones(len(self.prices)), -np.array(self.prices)])
        gram = self.ridge * np.eye(2) + x.T @ x
        return np.linalg.solve(gram, x.T @ np.array(self.demands)), gram

    def optimistic(self, radius, theta=None):
        hat0, hat1 = self.fit()[0] if theta is None else theta
        cap = 2 * max(self.prices, default=1e-30)
        if isinstance(self.market, Exponential):
            choke = min(1 / (hat1 - radius) if hat1 > radius else np.inf, cap, self.price_max / 4)
            return Exponential(hat0, 1 / choke, self.market.sigma, choke)
        choke = np.inf
        if hat0 > 0 and hat1 > radius:  # The ray at the angle of θ̂, plus that which the ball spans.
            choke = np.tan(np.arctan2(hat0, hat1) + np.arcsin(radius / np.hypot(hat0, hat1)))
        choke = min(choke, cap, self.price_max)
        slope = max(0, (choke * hat0 + hat1) / (choke**2 + 1))
        return Line(choke * slope, slope, self.market.sigma, choke)

    def admits(self, believed, a, p):
        hat0, hat1 = self.fit()[0]
        is_on_line = a < believed.choke and hat0 - hat1 * p > 0
        return isinstance(self.market, Exponential) or is_on_line


def radius(kappa, t):
    return kappa * np.sqrt(np.log(max(t, 3)) / max(t, 3))


def opening(market, noise, price_max=50.0):
    """(a, p, b, d) of each of its rounds."""
    share = 0.5 * (np.exp(-2 * market.sigma) if isinstance(market, Exponential) else 1)
    rounds, demands = [], []
    for t, epsilon in enumerate(noise, start=1):
        p = min(price_max / 256 * 1.4 ** (t - 1), price_max)
        demands.append(market.draw(p, epsilon))
        rounds.append((p / 2, p, max(demands[-2], 0) if t > 1 else 0, demands[-1]))
        if p == price_max or (t >= 4 and demands[-1] < share * np.mean(demands)):
            break
    return rounds


def stackelberg(grid_points):
    grid = np.linspace(0, 50, grid_points)
    return lambda believed, rewards: grid[np.argmax(believed.leader_profit(grid))]


def ucb(arms):
    prices, pulled = np.linspace(0, 50, arms), []

    def choose(believed, rewards):
        if len(pulled) < arms:
            pulled.append(len(pulled))
        else:
            counts = np.bincount(pulled)
            means = np.bincount(pulled, rewards) / counts
            pulled.append(np.argmax(means + np.sqrt(2 * np.log(len(pulled)) / counts)))
        return prices[pulled[-1]]

    return choose


def play(scenario, choose, horizon, seed=0, trial=0, players=None):
    """A trial, by metric. `players` is the follower's and the leader's (κ, history)."""
    market = truth(**scenario)
    noise = ndtri(uniforms(seed, trial, np.arange(1, horizon + 1))[0])
    players = players or [(scenario["kappa"], 0)] * 2
    learners = [Learner(market), Learner(market)]
    for learner, (_, history) in zip(learners, players, strict=True):
        for where, luck in uniforms(seed, trial, np.arange(max(history, 1)), 3).T[:history]:
            price = market.riskless_price(where * market.choke)
            learner.observe(price, market.draw(price, ndtri(luck)))

    ladder, rows, rewards = opening(market, noise), [], []
    best = market.leader_profit(market.best_wholesale_price("riskless"))
    for t in range(1, horizon + 1):
        radii = [radius(kappa, t + history) for kappa, history in players]
        his, hers = beliefs = list(map(Learner.optimistic, learners, radii))
        if t <= len(ladder):
            a, p, b, d = ladder[t - 1]
        else:
            a = choose(hers, rewards)
            p = min(his.riskless_price(a), 50)
            b, d = his.order(a, p), market.draw(p, noise[t - 1])
            rewards.append(a * b)
        error = learners[0].fit()[0] - [market.theta0, market.theta1]
        plain = learners[1].optimistic(0)
        rows.append(
            {
                "wholesale_price": a,
                "retail_price": p,
                "order": b,
                "demand": d,
                "leader_reward": a * b,
                "follower_reward": p * min(max(d, 0), b) - a * b,
                "leader_regret": best - market.leader_profit(a),
                "leader_regret_realized": best - a * b,
                "follower_regret": market.value(a) - market.profit(a, p, b),
                "choke_error": his.choke - market.choke,
                "coverage": np.linalg.norm(error) <= radii[0],
                "order_low": plain.order(a, plain.riskless_price(a)),
                "order_high": hers.order(a, hers.riskless_price(a)),
            }
        )
        for learner, believed in zip(learners, beliefs, strict=True):
            if t <= len(ladder) or learner.admits(believed, a, p):
                learner.observe(p, d)
    columns = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    return {name: np.cumsum(x) if "regret" in name else x for name, x in columns.items()}


def replay(scenario, rounds, believe, ridge=1e-6):
    """Along the engine's own history, (t, learner, belief, a, p, b) after the opening."""
    market = truth(**scenario)
    learner = Learner(market, ridge)
    opened = len(opening(market, ndtri(uniforms(0, 0, np.arange(1, 30))[0])))
    names = ("wholesale_price", "retail_price", "order", "demand")
    for t, (a, p, b, d) in enumerate(zip(*(rounds[name] for name in names), strict=True), start=1):
        if t > opened:
            believed = believe(learner, t)
            yield t, learner, believed, a, p, b
        if t <= opened or learner.admits(believed, a, p):
            learner.observe(p, d)
