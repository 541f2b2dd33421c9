from npg_jax.numerics.compiler import live_leaves


def test_a_leaf_is_live_if_any_number_of_steps_carries_it_to_what_is_read():
    def step(state):
        a, b, c, d = state
        return b, c, c + 1, a + d

    assert live_leaves(step, lambda state: state[0], (0.0,) * 4) == [True, True, True, False]
