import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from npg_jax.numerics.search import secant_root, surveyed_peak
from tests.helpers import quick_jit

PLACES = np.random.default_rng(0).uniform(0.05, 0.95, 200)
SHAPES = {  # Each is highest at `at`, where it is 1.
    "smooth": lambda at, x: x / at * np.e ** (1 - x / at),
    "kink": lambda at, x: 1 - abs(x - at) - 0.7 * (x - at),
    "jump": lambda at, x: (x <= at) * x / at,
    "two peaks": lambda at, x: (
        np.e ** (-150 * (x - at) ** 2) + 0.7 * np.e ** (-150 * (x - (at + 0.5) % 1) ** 2)
    ),
    "flat beyond a narrow peak": lambda at, x: (x < at / 25) * (1 - (50 * x / at - 1) ** 2),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_search_loses_under_a_thousandth_at_any_kind_of_peak(shape):
    value, low, high = SHAPES[shape], 0 * PLACES, 0 * PLACES + 1
    in_round = quick_jit(
        jax.vmap(
            lambda at: surveyed_peak(
                lambda at, x: value(at, x.astype(float)), at, 0 * at, 0 * at + 1, 13
            )
        )
    )
    with jax.numpy_dtype_promotion("standard"):
        for found in (surveyed_peak(value, PLACES, low, high, 13), in_round(np.float32(PLACES))):
            assert value(PLACES, np.asarray(found, float)).min() > 0.999


def test_a_peak_at_either_end_is_found_and_a_gradient_follows_a_peak():
    def peak(at):
        return surveyed_peak(lambda at, x: 2 - (x - at) ** 2, at, jnp.zeros(()), jnp.ones(()), 7)

    found, slopes = quick_jit(jax.vmap(jax.value_and_grad(peak)))(jnp.array([-0.2, 0.37, 1.3]))
    assert found.tolist() == pytest.approx([0, 0.37, 1], abs=1e-4)
    assert slopes.tolist() == pytest.approx([0, 1, 0], abs=1e-2)


def test_the_secant_finds_brents_root_or_the_end_of_the_range():
    def falling(x, level):
        return 1 - (x + x**2) / level

    levels = np.array([0.3, 1.0, 1.9, 2.5])
    found = secant_root(lambda x: falling(x, levels), 0 * levels, 1.0, 0.5, steps=6)
    roots = [brentq(falling, 0, 1, (level,)) for level in levels[:3]]
    assert found == pytest.approx([*roots, 1], abs=1e-7)
