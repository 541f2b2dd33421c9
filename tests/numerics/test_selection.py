import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from npg_jax.numerics.compiler import live_leaves
from npg_jax.numerics.selection import order_statistics

select = jax.jit(order_statistics)


@pytest.mark.parametrize("bits", [32, 64])
@given(data=st.data())
def test_order_statistics_are_those_of_a_sort(bits, data):
    numbers = st.floats(allow_nan=False, width=bits) | st.sampled_from([-1.0, 0.0, 1.0])
    values = np.array(data.draw(st.lists(numbers, min_size=1, max_size=128)), f"float{bits}")
    count = len(values)
    ranks = np.array([0, data.draw(st.integers(0, count - 1)), count - 1], np.int32)
    with jax.enable_x64(bits == 64):
        found = np.asarray(select(np.resize(values, 128), np.int32(count), ranks))
    assert (found == np.sort(values)[np.minimum([ranks, ranks + 1], count - 1)]).all()


def test_a_leaf_is_live_if_any_number_of_steps_carries_it_to_what_is_read():
    def step(state):
        a, b, c, d = state
        return b, c, c + 1, a + d

    assert live_leaves(step, lambda state: state[0], (0.0,) * 4) == [True, True, True, False]
