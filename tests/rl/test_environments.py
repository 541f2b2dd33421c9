import copy
import pickle
import subprocess
import sys

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import npg_jax
from npg_jax.errors import Caution
from npg_jax.rl.episodes import Episodes
from tests.helpers import PAPER, ROOT, normals, play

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
    other = pickle.loads(pickle.dumps(env))
    np.testing.assert_equal(other.step([4.0]), env.step([4.0]))
    np.testing.assert_equal(other.reset(), env.reset())


@pytest.mark.filterwarnings("ignore:.*not in the possible render_modes")
def test_a_render_mode_is_the_type_error_after_which_stable_baselines_tries_without():
    with pytest.raises(TypeError, match="render_mode must be None"):
        gymnasium.make("npg_jax.gym:NewsvendorLeader-v0", render_mode="rgb_array")


@pytest.mark.parametrize("horizon", [np.int64(50), jnp.array(50), 5e1])
def test_any_whole_number_is_a_horizon(horizon):
    assert npg_jax.make_env("leader", horizon=horizon, **PAPER["fig5"]).horizon == 50
    with pytest.raises(npg_jax.InputError, match="horizon: must be a whole number"):
        npg_jax.make_env("leader", horizon=float(horizon) + 0.5, **PAPER["fig5"])


# What both versions share.

V0, V1 = (f"npg_jax.gym:NewsvendorLeader-v{version}" for version in (0, 1))
either_version = pytest.mark.parametrize("name", [V0, V1])


COMPILED = {}


@pytest.fixture
def shared_code(monkeypatch):
    """Environments of one game compile once. Only version 0's code depends on the horizon."""
    compiled = Episodes._compiled.func

    def shared(episodes):
        horizon = episodes.is_scaled or episodes.horizon
        key = repr((episodes._seats, episodes._policy, episodes._keys, horizon))
        return COMPILED.get(key) or COMPILED.setdefault(key, compiled(episodes))

    monkeypatch.setattr(Episodes, "_compiled", property(shared))


def length(env):
    env.reset(seed=0)
    action = np.ones(env.action_space.shape, "f4")
    return next(n for n in range(1, 2000) if np.all(env.step(action)[3]))


@pytest.mark.parametrize(
    "make",
    [
        lambda **keys: gymnasium.make(V0, **keys),
        lambda **keys: gymnasium.make(V1, **keys),
        lambda **keys: gymnasium.make(gymnasium.make(V1, **keys).spec),
        lambda **keys: gymnasium.make_vec(V1, **keys),
        lambda **keys: gymnasium.make_vec(V1, vectorization_mode="sync", **keys),
    ],
    ids=["v0", "v1", "from a spec", "native vector", "sync vector"],
)
def test_max_episode_steps_lengthens_an_episode(make, shared_code):
    assert length(make(max_episode_steps=1500)) == 1500


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_the_shorter_of_two_limits_ends_an_episode(make, shared_code):
    with pytest.warns(
        Caution, match="after horizon=3 steps, and never reaches max_episode_steps=5"
    ):
        env = make(V1, horizon=3, max_episode_steps=5)
    assert length(env) == 3
    assert length(make(V1, horizon=5, max_episode_steps=2)) == 2
    assert length(make(V1, horizon=4, max_episode_steps=-1)) == 4


def test_a_low_limit_leaves_the_progress_that_version_0_shows(shared_code):
    env = gymnasium.make(V0, max_episode_steps=1)
    env.reset(seed=0)
    assert env.step([4.0])[0][0] == pytest.approx(1 / 1000)


def test_version_0_spans_the_wholesale_prices_of_a_contract():
    space = gymnasium.make(V0, price_max=40, **CONTRACT).action_space
    assert [*space.low, *space.high] == pytest.approx([0.7 * 2, 0.7 * 40])


@either_version
@pytest.mark.parametrize("key", ["horizon", "max_episode_steps"])
def test_a_step_after_the_end_warns(name, key, shared_code):
    env = gymnasium.make(name, **{key: 2})
    for _ in range(2):
        assert length(env) == 2
        with pytest.warns(Caution, match="ended after 2 steps.*Call reset"):
            assert env.step([1.0])[3]


@either_version
def test_the_options_of_reset_are_checked(name, shared_code):
    env = gymnasium.make(name)
    with pytest.warns(Caution, match="unknown option 'trail'. Did you mean 'trial'"):
        env.reset(options={"trail": 1})
    for trial in (1.7, -1, 2**32, np.nan, [1, 2], [1, [2]], None):
        with pytest.raises(npg_jax.InputError, match="trial must be a whole number"):
            env.reset(options={"trial": trial})
    for trial in (2.0, np.uint8(2), 2**32 - 1):
        assert env.reset(options={"trial": trial})[1] == {"trial": trial}


@pytest.mark.parametrize("seat", ["leader", "leader-v1", "both"])
def test_a_pure_environment_plays_no_fraction_of_a_trial(seat):
    env = npg_jax.make_env(seat, **PAPER["fig8a"])
    for trial in (1.7, -1, jnp.array(0.5)):
        with pytest.raises(npg_jax.InputError, match="trial must be a whole number"):
            env.reset(None, trial=trial)
    with pytest.warns(Caution, match="any fraction is dropped"):
        jax.eval_shape(lambda trial: env.reset(None, trial=trial), 1.7)


def test_init_state_plays_no_fraction_of_a_trial():
    game = npg_jax.make_game(**PAPER["fig8a"])
    for trial in (1.7, -1, 2**32, jnp.array(0.5)):
        with pytest.raises(npg_jax.InputError, match="trial must be a whole number"):
            npg_jax.init_state(game, trial)
    with pytest.warns(Caution, match="any fraction is dropped"):
        jax.eval_shape(npg_jax.init_state, game, 1.7)
    assert npg_jax.init_state(game, 2.0).trial == 2


@pytest.mark.parametrize("seat", ["leader", "leader-v1"])
def test_a_wrapper_can_batch_a_copy_and_leave_the_original_alone(seat):
    env, keys = npg_jax.make_env(seat, **PAPER["fig8a"]), jax.random.split(jax.random.key(0), 3)
    other = copy.deepcopy(env)
    assert other in {env}
    other.reset, other.step = jax.vmap(other.reset), jax.vmap(other.step)
    assert other != env
    rewards = jax.eval_shape(lambda: other.step(keys, other.reset(keys)[1], jnp.ones(3))[2])
    assert (rewards.shape, jax.eval_shape(env.reset, keys[0])[0].ndim) == ((3,), 1)


@either_version
def test_they_compute_on_the_cpu_whatever_the_default_device(name):
    cpu, card = jax.devices()  # The second core stands in for a card.
    with jax.default_device(card):
        env = gymnasium.make(name).unwrapped
        for call in (env.reset, lambda: env.step([1.0])):
            call()
            state = env._episodes._state
            assert {x.device for x in jax.tree.leaves(state)} == {cpu}
        pure = npg_jax.make_env("leader", **PAPER["fig8a"])
        assert pure.reset(None, trial=0)[1].trial.device == card


FIRST_USE = """\
import gymnasium, npg_jax.pettingzoo
from jax._src import xla_bridge
from npg_jax.engine.devices import Devices

def find(kind):
    raise SystemExit(f"{kind}, with {len(xla_bridge._backends)} back ends started")

Devices.find = find
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "use",
    [
        f"gymnasium.make({V0!r}).reset()",
        f"gymnasium.make_vec({V1!r}).reset()",
        f"gymnasium.make({V1!r}, demand='FOLDER/curve.py:curve')",
        "npg_jax.pettingzoo.env(demand=npg_jax.Demand(lambda params, price: 73 - 7 * price))",
    ],
    ids=["version 0", "version 1", "a user's file", "a user's object"],
)
def test_they_ask_for_the_cpu_before_jax_starts(use, tmp_path):
    (tmp_path / "curve.py").write_text("import jax\njax.devices()\n")
    command = [sys.executable, "-c", FIRST_USE + use.replace("FOLDER", tmp_path.as_posix())]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.stderr.splitlines()[-1] == "cpu, with 0 back ends started"


@pytest.mark.slow
def test_making_one_of_built_in_parts_does_not_start_jax():
    """Gymnasium makes one environment before it forks its workers."""
    use = f"gymnasium.make({V0!r}), gymnasium.make({V1!r}), npg_jax.pettingzoo.env()\n"
    command = [sys.executable, "-c", FIRST_USE + use + "assert not xla_bridge._backends"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
