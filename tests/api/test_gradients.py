from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npg_jax
from npg_jax.engine.compiling import UNOPTIMISED, known_options
from tests.helpers import OTHERS, PAPER, normals, play, quick_jit

SMOOTH = {"grid_points": "continuous"}
LOGS = {"demand": "exponential", "theta0": 4, "theta1": 0.25, "sigma": 0.3, "kappa": 0.05}
WIDER = {"cost": 3, "salvage": 1, "sigma_known": False, "observe": "sales", "features": normals(3)}
slow = partial(pytest.param, marks=pytest.mark.slow)


def jit_with_barriers(function):
    """Like a sweep, this keeps XLA from copying long formulas into each of their uses."""
    options = known_options(UNOPTIMISED) | {"xla_disable_hlo_passes": "cse_barrier_expander"}
    return jax.jit(function, compiler_options=options)


def mean_regret(policy, market, key, value):
    entry = {"name": policy, key: value} if key not in market else policy
    game = npg_jax.make_game(entry, **market | SMOOTH | ({key: value} if key in market else {}))

    def regret(trial):
        start = npg_jax.init_state(game, trial)
        rounds = jax.lax.scan(partial(npg_jax.play_round, game), start, jnp.arange(1, 101))[1]
        return rounds["leader_regret"][-1] + 1e-3 * rounds["follower_regret"][-1]

    return jax.vmap(regret)(jnp.arange(32)).mean()


@pytest.mark.parametrize(
    ("policy", "market", "key", "at"),
    [
        ("lnpg", OTHERS["noisy"], "kappa", 0.2),
        slow("lnpg", LOGS, "kappa", 0.05),
        slow("lnpg", PAPER["fig8a"] | WIDER, "kappa", 1.0),
        slow("lnpg", PAPER["fig8a"] | {"cost": 3}, "cost", 3.0),
        slow("lnpg", PAPER["fig8c"] | {"buyback": 0.4, "shortage": 1}, "buyback", 0.4),
        slow("lnpg", LOGS | {"cost": 1, "revenue_share": 0.3}, "revenue_share", 0.3),
        slow("lnpg", PAPER["fig8c"] | {"fixed_price": 5}, "fixed_price", 5.0),
        slow("unequal", LOGS, "sigma", 0.3),
        slow("cvp", PAPER["fig5"], "dither", 0.1),
        slow("thompson", OTHERS["thousands"], "theta1", 250.0),
        slow("ucb", PAPER["fig5"], "theta0", 18.0),
    ],
)
def test_gradients_agree_with_central_differences(policy, market, key, at):
    with jax.enable_x64(True):
        both = jit_with_barriers(jax.value_and_grad(partial(mean_regret, policy, market, key)))
        (_, slope), (above, _), (below, _) = (both(at * (1 + h)) for h in (0.0, 1e-6, -1e-6))
        assert float(slope) != 0
        assert float(slope) == pytest.approx(float(above - below) / (2e-6 * at), rel=1e-4)


@pytest.mark.slow
def test_float32_gradients_and_mapped_markets():
    regret = partial(mean_regret, "lnpg", PAPER["fig8a"], "sigma")
    values, slopes = jit_with_barriers(jax.vmap(jax.value_and_grad(regret)))(jnp.array([2.0, 3.2]))
    with jax.enable_x64(True):
        expected = jit_with_barriers(jax.value_and_grad(regret))(3.2)
        assert float(expected[0]) == pytest.approx(
            float(quick_jit(lambda: regret(3.2))()), rel=1e-5
        )  # From tables.
    assert [values[1], slopes[1]] == pytest.approx(np.array(expected), rel=0.02)


def test_continuous_prices_are_those_of_a_very_fine_grid():
    fine, smooth = (play("lnpg", PAPER["fig5"] | {"grid_points": n}) for n in (10**8, "continuous"))
    assert smooth["wholesale_price"] == pytest.approx(fine["wholesale_price"], abs=1e-5)


def final_regret(policy, **keys):
    game = npg_jax.make_game(policy, **PAPER["fig8a"] | keys)
    start = npg_jax.init_state(game, 0)
    rounds = jax.lax.scan(partial(npg_jax.play_round, game), start, jnp.arange(1, 201))[1]
    return rounds["follower_regret"][-1]


@pytest.mark.parametrize(
    ("policy", "key", "values"),
    [
        ("lnpg", "seed", [0, 7, 2**40 + 3]),
        slow("lnpg", "history", [0, 3, 25]),
        slow("unequal", "leader_history", [0, 9]),
        slow("etc", "arms", [2, 9]),
    ],
)
def test_whole_numbers_can_be_mapped_over(policy, key, values):
    def arguments(value):
        return (
            ({"name": policy}, {key: value})
            if key == "seed"
            else ({"name": policy, key: value}, {})
        )

    def mapped(value):
        entry, keys = arguments(value)
        return final_regret(entry, **keys)

    with jax.enable_x64(True):
        found = quick_jit(jax.vmap(mapped))(jnp.array(values))
    each = [play(entry, PAPER["fig8a"], **keys) for entry, keys in map(arguments, values)]
    assert found.tolist() == pytest.approx([x["follower_regret"][-1] for x in each], rel=1e-9)
    assert len(set(found.tolist())) == len(values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: final_regret({"name": "ucb", "arms": x}), "arms: decides what code"),
        (lambda x: final_regret({"name": "lnpg", "follower": x}), "follower: decides what code"),
        (lambda x: final_regret("lnpg", sigma_known=x > 2), "sigma_known: decides what code"),
        (lambda x: final_regret("lnpg", grid_points=x), "grid_points: decides what code"),
        (lambda x: final_regret("lnpg", seed=x.astype(float)), "seed: must be one whole number"),
        (lambda x: final_regret("lnpg", features=normals(1, sd=x)), "sd: .*only its effect"),
        (lambda x: npg_jax.make_env("leader", horizon=x), "horizon: .*cannot be traced"),
        (lambda x: npg_jax.equilibrium(73, 7, x), "sigma: .*cannot be traced"),
    ],
)
def test_what_cannot_be_traced_is_refused_by_name(call, message):
    with pytest.raises(npg_jax.InputError, match=message):
        jax.vmap(call)(jnp.array([2, 3]))
