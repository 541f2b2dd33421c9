"""Each leader alone, on a profit curve whose best price is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mabwiser.mab import MAB, LearningPolicy

from npg_jax.agents.parts import View
from npg_jax.agents.policies import POLICIES
from npg_jax.market.families import LINEAR
from npg_jax.numerics import compiler
from tests import reference
from tests.agents.leaders_alone import lead, params_of


def line(price, turn):
    """Profit peaks at 3."""
    return jnp.maximum(12 - 2 * price, 0.0)


@pytest.mark.parametrize(("name", "top"), [("ucb", 50), ("ucb_viable", 10)])
def test_ucb_chooses_as_mabwiser_does(name, top):
    noise = np.random.default_rng(0).uniform(0, 0.3, 401)
    with jax.enable_x64(True):
        prices, rewards = lead(
            name, lambda a, t: jnp.asarray(noise)[t] * 5 / top, 400, arms=7, exploration=1.5
        )
    chosen = np.rint(prices / top * 6).astype(int).tolist()
    assert chosen[:7] == list(range(7))
    bandit = MAB(list(range(7)), LearningPolicy.UCB1(alpha=1.5))
    bandit.fit(chosen[:7], rewards[:7])
    for arm, reward in zip(chosen[7:], rewards[7:], strict=True):
        assert bandit.predict() == arm
        bandit.partial_fit([arm], [reward])
    assert len(set(chosen[100:])) > 3


@pytest.mark.parametrize("length", [5, 600])
def test_ties_go_to_the_lower_price(length):
    assert compiler.first_argmax(jnp.zeros(length).at[jnp.array([2, 4])].set(1.0)) == 2


def test_batched_arms_are_read_and_written_as_single_ones():
    values, arm = jnp.arange(12.0).reshape(3, 4), np.array([2, 0, 3], "i4")
    assert jax.vmap(compiler.read_entry)(values, arm).tolist() == [2, 4, 11]
    assert jax.vmap(compiler.read_entry, (None, 0))(values[1], arm).tolist() == [6, 4, 7]
    expected = np.where(np.arange(4) == arm[:, None], -1, values)
    assert (
        np.asarray(jax.vmap(compiler.write_entry, (0, 0, None))(values, arm, -1.0)) == expected
    ).all()


def test_etc_tries_each_price_then_keeps_the_best():
    prices, _ = lead("etc", line, 30, arms=9, pulls=2)
    assert prices == pytest.approx([*np.repeat(np.arange(1, 10), 2), *[3] * 12])


def test_piyavskii_plays_the_peak_of_the_saw_tooth():
    prices, rewards = lead("piyavskii", line, 40, points=30, lipschitz=20.0)
    assert prices[:2] == pytest.approx([10, 5])
    grid = np.linspace(0, 10, 100_001)
    for turn in range(2, 29):
        seen, earned = np.append(prices[:turn], 0), np.append(rewards[:turn], 0)
        at = np.append(grid, prices[turn])
        bound = (earned[:, None] + 20 * abs(at - seen[:, None])).min(0)
        assert bound[-1] == pytest.approx(bound.max(), abs=1e-4)
    assert (prices[29:] == prices[rewards[:29].argmax()]).all()
    assert prices[-1] == pytest.approx(3, abs=0.1)


def test_piyavskii_finds_the_higher_of_two_peaks_with_no_bound_given():
    def bumps(price, turn):
        return jnp.exp(-((price - 2) ** 2)) + 0.5 * jnp.exp(-((price - 8) ** 2))

    assert lead("piyavskii", bumps, 40)[0][-1] == pytest.approx(8.06, abs=0.1)


def test_gradient_climbs_to_the_peak():
    prices, _ = lead("gradient", line, 3000)
    assert prices[0] == pytest.approx(5, abs=0.51)
    assert prices[-200:].mean() == pytest.approx(3, abs=0.03)


@pytest.mark.parametrize("points", [2, 3, 11, 51, 501, 5001, 200_001])
def test_the_stackelberg_price_is_the_best_of_any_grid(points):
    random, grid = np.random.default_rng(points), np.linspace(0, 50, points)
    chokes, levels = np.exp(random.uniform(np.log([0.5, 0.01]), np.log([50, 1e4]), (60, 2))).T
    params = params_of(POLICIES["lnpg"].leader, grid_step=grid[1])
    curves = LINEAR.curve(*jnp.array([levels, levels / chokes, np.ones(60)]))
    _, prices = POLICIES["lnpg"].leader.step(
        params, (), View(1, None, None, curves, None, None, None)
    )
    for price, level, choke in zip(np.asarray(prices), levels, chokes, strict=True):
        profits, index = (
            reference.truth(level, level / choke, 1).leader_profit(grid),
            price / grid[1],
        )
        assert index == pytest.approx(round(index), abs=0.02)
        assert profits[round(index)] >= (1 - 1e-5) * profits.max()


@pytest.mark.parametrize("lipschitz", [0.0, 20.0])
def test_rounding_does_not_choose_between_piyavskiis_equal_peaks(lipschitz):
    with jax.enable_x64(True):
        exact, _ = lead("piyavskii", line, 20, lipschitz=lipschitz)
        for seed in range(3):
            nudges = jnp.asarray(1 + 1e-13 * np.random.default_rng(seed).normal(size=21))
            nudged, _ = lead(
                "piyavskii", lambda a, t, by=nudges: line(a, t) * by[t], 20, lipschitz=lipschitz
            )
            assert nudged == pytest.approx(exact, rel=1e-9)
    assert lead("piyavskii", line, 20, lipschitz=lipschitz)[0] == pytest.approx(exact, rel=1e-4)
    assert exact[2] < exact[1]  # The two peaks beside the second price tie, and the lower wins.
