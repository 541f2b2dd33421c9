import pickle

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import npg_jax
from tests.helpers import PAPER, normals, play

WIDER = PAPER["fig8a"] | {
    "cost": 3,
    "sigma_known": False,
    "observe": "sales",
    "features": normals(3),
}
CONTRACT = {"cost": 2, "buyback": 0.5, "revenue_share": 0.3, "shortage": 1}
ACTIONS = {"leader": ["wholesale_price"], "follower": ["retail_price", "order"]}


def run(env, actions, trial=0):
    def step(state, action):
        observation, state, reward, done, _ = env.step(jax.random.key(1), state, action)
        return state, (observation, reward, done)

    start = env.reset(jax.random.key(0), trial=trial)[1]
    return jax.device_get(jax.lax.scan(step, start, jnp.asarray(actions))[1])


@pytest.mark.parametrize("seat", ACTIONS)
@pytest.mark.parametrize(
    ("policy", "market"),
    [
        ("lnpg", PAPER["fig5"]),
        pytest.param("cvp", WIDER, marks=pytest.mark.slow),
        pytest.param("lnpg", PAPER["fig8a"] | CONTRACT, marks=pytest.mark.slow),
    ],
)
def test_an_agent_that_copies_a_policy_gets_its_rewards(seat, policy, market):
    rounds = play(policy, market, trial=5)
    actions = np.column_stack([rounds[name] for name in ACTIONS[seat]])
    with jax.enable_x64(True):
        env = npg_jax.make_env(seat, policy, horizon=200, **market)
        observations, rewards, done = run(env, actions, trial=5)
    assert rewards == pytest.approx(rounds[f"{seat}_reward"], rel=1e-9, abs=1e-9)
    assert np.flatnonzero(done).tolist() == [199]
    seen = dict(zip(env.observation_names, observations.T, strict=True))
    assert seen["progress"][-1] == 0  # A new episode has begun.
    if seat == "follower":
        assert seen["wholesale_price"][:-1] == pytest.approx(rounds["wholesale_price"][1:])


@pytest.mark.slow
def test_observations_hide_unmet_demand_and_sigma_and_actions_count():
    policy = {"name": "lnpg", "opening": "none"}
    with pytest.warns(UserWarning, match="no opening"):
        envs = [
            npg_jax.make_env("follower", policy, **WIDER | {"theta0": level, "sigma": sigma})
            for level, sigma in ((200, 3), (300, 9))
        ]
    one, other = (run(env, np.tile([5.0, 2.0], (50, 1)))[0] for env in envs)
    assert (one == other).all()
    assert (one[:, envs[0].observation_names.index("last_demand")] == 2).all()


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("name", ["Leader", pytest.param("Follower", marks=pytest.mark.slow)])
def test_gymnasium_accepts_them(name):
    env = gymnasium.make(f"npg_jax.gym:Newsvendor{name}-v0", horizon=3, **PAPER["fig8c"])
    check_env(env.unwrapped)
    env.reset(seed=0)
    assert [env.step(env.action_space.sample())[3] for _ in range(3)] == [False, False, True]


def test_a_pickled_environment_goes_on_from_the_same_round():
    keys = {"render_mode": None, "horizon": np.int64(50), "seed": np.uint8(3)}
    env = gymnasium.make("npg_jax.gym:NewsvendorLeader-v0", **keys)
    env.reset(seed=0)
    env.step([4.0])
    copy = pickle.loads(pickle.dumps(env))
    np.testing.assert_equal(copy.step([4.0]), env.step([4.0]))
    np.testing.assert_equal(copy.reset(), env.reset())


@pytest.mark.filterwarnings("ignore:.*not in the possible render_modes")
def test_a_render_mode_is_the_type_error_after_which_stable_baselines_tries_without():
    with pytest.raises(TypeError, match="render_mode must be None"):
        gymnasium.make("npg_jax.gym:NewsvendorLeader-v0", render_mode="rgb_array")


@pytest.mark.parametrize("horizon", [np.int64(50), jnp.array(50), 5e1])
def test_any_whole_number_is_a_horizon(horizon):
    assert npg_jax.make_env("leader", horizon=horizon, **PAPER["fig5"]).horizon == 50
    with pytest.raises(npg_jax.InputError, match="horizon: must be a whole number"):
        npg_jax.make_env("leader", horizon=float(horizon) + 0.5, **PAPER["fig5"])
