"""The suppliers from the paper's Table 1, against plain versions that keep every reward."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npg_jax
from experiments.common.scenarios import random_markets
from npg_jax.agents.policies import POLICIES
from npg_jax.market import newsvendor
from npg_jax.market.families import LINEAR
from tests.agents.leaders_alone import lead, params_of
from tests.helpers import OTHERS, PAPER, scenarios, slope

ROUNDS = 900
RIVALS = ["elimination", "bisection", "ucb_cover"]


def noise(size):
    return size * np.random.default_rng(0).normal(size=ROUNDS + 1)


def engine(name, shocks, **options):
    """Her prices, if the order is 12 − 2a plus each turn's shock, and 10 is the viable price."""
    with jax.enable_x64(True):
        order = lambda a, t: jnp.maximum(12 - 2 * a + jnp.asarray(shocks)[t], 0.0)  # noqa: E731
        return lead(name, order, ROUNDS, **options)[0]


def plain(supplier, shocks, **options):
    """The same for a generator that yields each price, and is sent its reward."""
    prices, player = [], supplier(**options)
    price = next(player)
    for turn in range(1, ROUNDS + 1):
        prices.append(price)
        price = player.send(price * max(12 - 2 * price + shocks[turn], 0))
    return np.array(prices)


def elimination(arms, delay):
    rewards, dropped_at = [[] for _ in range(arms)], {}
    turn, best, best_mean, best_lower = 1, 0, 0.0, 0.0
    while True:
        for arm in range(arms):
            if dropped_at.get(arm, np.inf) <= turn:
                continue
            rewards[arm].append((yield 10 * (arm + 0.5) / arms))
            turn += 1
            n, mean, log = len(rewards[arm]), np.mean(rewards[arm]), np.log(turn)
            width = np.sqrt(2 * np.var(rewards[arm]) * log / n) + max(best_mean, mean) * log / 3 / n
            if arm in dropped_at:
                continue
            if arm == best or mean - width > best_lower:
                best, best_mean, best_lower = arm, mean, mean - width
            elif mean + width < best_lower:
                dropped_at[arm] = turn - 1 + delay


def bisection(delay):
    low, high, batch = 0.0, 10.0, 8
    while True:
        inner, pairs = (0.6 * low + 0.4 * high, 0.4 * low + 0.6 * high), []
        for _ in range(batch):
            pairs.append([(yield inner[0]), (yield inner[1])])
        for _ in range(delay - 1):
            yield (low + high) / 2
        lower, higher = np.transpose(pairs)
        gain, error = np.mean(higher - lower), np.std(higher - lower, ddof=1) / np.sqrt(batch)
        if error > max(abs(gain) / 3, 0.03 * ((high - low) / 10) ** 2 * lower.mean()):
            batch *= 2
        elif gain > 0:
            low = inner[0]
        else:
            high = inner[1]


def ucb_cover(epsilon, choke_low=0.0, choke_high=np.inf):
    top, root = min(10, choke_high / 2), np.sqrt(epsilon)
    prices = [top * (1 - root)]
    while prices[-1] / (1 + root) > max(top / 16, choke_low / 8):
        prices.append(prices[-1] * (1 - root) / (1 + root))
    rewards = []
    for price in prices:
        rewards.append([(yield price)])
    while True:
        means, pulls = np.transpose([(np.mean(x), len(x)) for x in rewards])
        arm = np.argmax(means + means.max() / 4 * np.sqrt(2 * np.log(pulls.sum()) / pulls))
        rewards[arm].append((yield prices[arm]))


@pytest.mark.parametrize(
    ("supplier", "size", "options"),
    [
        (elimination, 0, {"arms": 20, "delay": 0}),
        (elimination, 1, {"arms": 9, "delay": 37}),
        (bisection, 0.01, {"delay": 0}),
        (bisection, 1, {"delay": 37}),
        (ucb_cover, 1, {"epsilon": 0.01}),
        (ucb_cover, 1, {"epsilon": 0.003, "choke_low": 5.0, "choke_high": 8.0}),
    ],
)
def test_each_round_is_that_of_a_plain_version(supplier, size, options):
    prices = engine(supplier.__name__, noise(size), **options)
    assert prices == pytest.approx(plain(supplier, noise(size), **options), rel=1e-9)
    assert np.median(prices[-100:]) == pytest.approx(3, abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["elimination", "bisection"])
@pytest.mark.parametrize("delay", [1, 2, 60])
def test_no_reward_younger_than_the_delay_changes_a_price(name, delay):
    """All rewards from one turn on are changed, and the prices are compared."""
    starts = np.arange(1, 300)
    changed = noise(1) + np.where(np.arange(ROUNDS + 1) >= starts[:, None], noise(30)[::-1], 0)

    def prices(shocks):
        return lead(name, lambda a, t: 12 - 2 * a + shocks[t], ROUNDS, arms=5, delay=delay)[0]

    usual, *others = jax.vmap(prices)(jnp.asarray(np.vstack([noise(1), changed]), float))
    differs = np.array(others) != np.array(usual)
    ages = (1 + differs.argmax(1) - starts)[differs.any(1)]
    assert delay <= ages.min() <= delay + 2


@pytest.mark.parametrize("name", ["elimination", "bisection"])
def test_memory_does_not_grow_with_the_delay(name):
    leader = POLICIES[name].leader
    states = (leader.init(params_of(leader, delay=delay)) for delay in (1, 10**6))
    short, long = (sum(x.size for x in jax.tree.leaves(state)) for state in states)
    assert short == long < 70


@pytest.mark.parametrize("epsilon", [0.002, 0.01, 0.1])
def test_one_price_of_the_cover_loses_at_most_epsilon(epsilon):
    prices = np.unique(engine("ucb_cover", noise(0), epsilon=epsilon))
    random = np.random.default_rng(1)
    choke, sigma = random.uniform(2.5, 20, (500, 1)), np.exp(random.uniform(-7, -1, (500, 1)))
    curves = LINEAR.curve(np.ones((500, 1)), 1 / choke, sigma)
    covered, best = (
        newsvendor.leader_profit(LINEAR, "riskless", curves, tried).max(1)
        for tried in (prices, np.linspace(0, 10, 2001))
    )
    assert 0.9 * epsilon < (1 - covered / best).max() < 1.05 * epsilon


def test_an_experts_bounds_must_be_in_order():
    with pytest.raises(npg_jax.InputError, match=r"policies\[0\].choke_low: is above choke_high"):
        npg_jax.make_game({"name": "ucb_cover", "choke_low": 9, "choke_high": 8}, **PAPER["fig5"])


@pytest.mark.slow
@pytest.mark.parametrize("name", RIVALS)
def test_she_earns_96_percent_against_an_informed_retailer(name):
    markets = [*scenarios(PAPER | OTHERS), *random_markets(12, seed=7)]
    logs = {"demand": "exponential", "theta0": 5, "theta1": 0.25, "sigma": 0.6, "kappa": 0.05}
    markets += scenarios({"logs": logs, "fixed": PAPER["fig8a"] | {"cost": 2, "fixed_price": 6}})
    regrets = ["leader_regret", "leader_regret_realized"]
    keys = {"trials": 64, "horizon": 10_000, "metrics": regrets, "quantile_trials": 0}
    policy = {"name": name, "informed_follower": True}
    results = npg_jax.simulate(scenarios=markets, policies=[policy], **keys)
    for regret in regrets:
        assert (slope(results, regret, 9000, 10_000) < 0.04 * results["equilibrium_profit"]).all()
