"""Version 1 of the environments: as pure functions, and for Gymnasium and PettingZoo."""

import copy
import pickle
import sys

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import api_test, seed_test

import npg_jax
import npg_jax.pettingzoo
from npg_jax import InputError
from npg_jax.errors import Caution
from npg_jax.gym import ScaledVectorEnv
from tests.helpers import OTHERS, PAPER, normals, play, quick_jit

slow = pytest.mark.slow
FIG_8A = PAPER["fig8a"]
LEADER, FOLLOWER = (f"npg_jax.gym:Newsvendor{name}-v1" for name in ("Leader", "Follower"))
SIZES = {"leader": 1, "follower": 2}
MARKETS = {
    **OTHERS,
    "fig5": PAPER["fig5"],
    "no noise": FIG_8A | {"sigma": 0},
    "tiny units": {"theta0": 7e-3, "theta1": 0.7, "sigma": 3e-4, "kappa": 1e-4, "price_max": 0.05},
    "huge units": {"theta0": 7e9, "theta1": 7e3, "sigma": 3e8, "kappa": 1e3, "price_max": 5e6},
    "exponential": {
        "demand": "exponential",
        "theta0": 5,
        "theta1": 0.4,
        "sigma": 0.3,
        "kappa": 0.1,
    },
    "logit": {"demand": "logit", "theta0": 60, "theta1": 1, "midpoint": 8, "sigma": 3, "kappa": 1},
    "contract": FIG_8A | {"cost": 3, "buyback": 0.5, "revenue_share": 0.3, "shortage": 1},
    "fixed price": FIG_8A | {"cost": 2, "fixed_price": 7},
    "only sales": FIG_8A | {"sigma_known": False, "observe": "sales", "features": normals(3, 2)},
    "moving": FIG_8A | {"theta0": {"uniform": [50, 99]}, "drift": {"kind": "walk", "theta0": 0.01}},
}


def episodes(env, choose, trials=1, steps=30):
    """Observations, rewards and metrics by (trial, step), if `choose(observation, key)` acts."""

    def step(carried, key):
        observation, state, reward, _, info = env.step_env(
            None, carried[1], choose(carried[0], key)
        )
        return (observation, state), (carried[0], reward, info)

    def episode(trial):
        keys = jax.random.split(jax.random.key(trial), steps)
        return jax.lax.scan(step, env.reset(None, trial=trial), keys)[1]

    return jax.device_get(quick_jit(jax.vmap(episode))(jnp.arange(trials)))


@pytest.fixture(scope="module")
def leader():
    return gymnasium.make(LEADER, horizon=4).unwrapped


def test_the_scales_are_those_of_least_squares_on_the_opening(leader):
    rounds = play({"name": "lnpg", "opening": "thorough"}, FIG_8A, trial=7)
    found = []
    for action in (-1, 0, 1, 5, -np.inf):
        leader.reset(options={"trial": 7})
        _, reward, _, _, info = leader.step([action])
        found.append(info["wholesale_price"])
        assert reward * info["leader_reward_scale"] == pytest.approx(info["leader_reward"], 1e-6)
    opening = info["round"] - 1
    assert (np.diff(rounds["retail_price"][:opening]) >= 0).all()
    slope, level = np.polyfit(rounds["retail_price"][:opening], rounds["demand"][:opening], 1)
    choke_price = -level / slope
    assert choke_price != pytest.approx(73 / 7, rel=1e-3)
    assert found == pytest.approx(np.array([0, 0.5, 1, 1, 0]) * choke_price, rel=1e-4)
    assert info["leader_reward_scale"] == pytest.approx(level * choke_price / 4, rel=1e-4)


def test_an_episode_has_as_many_steps_as_its_horizon_and_one_set_of_scales(leader):
    leader.reset(seed=0)
    steps = [leader.step([0.0]) for _ in range(4)]
    assert [step[2:4] for step in steps] == [(False, False)] * 3 + [(False, True)]
    assert len({step[4]["wholesale_price"] for step in steps}) == 1


@pytest.mark.parametrize("name", [LEADER, pytest.param(FOLLOWER, marks=slow)])
def test_gymnasium_accepts_them_without_a_warning(name, leader):
    check_env((leader if name == LEADER else gymnasium.make(name)).unwrapped)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([np.nan], "An action is NaN"),
        ([0.1, 0.2], r"must have the shape \(1,\), not \(2,\)"),
        ([[0.1]], r"not \(1, 1\)"),
        (None, "must be numbers"),
        ("high", "must be numbers"),
    ],
)
def test_a_bad_action_is_refused_and_loses_no_round(leader, action, message):
    leader.reset(seed=0)
    expected = leader.step([0.0])
    leader.reset(seed=0)
    with pytest.raises(InputError, match=message):
        leader.step(action)
    np.testing.assert_equal(leader.step(0.0), expected)


@pytest.mark.parametrize("trial", [-1, 2**32, 1.5, [1, 2], "a"])
def test_a_bad_trial_is_refused(leader, trial):
    with pytest.raises(InputError, match="trial must be a whole number"):
        leader.reset(options={"trial": trial})


@pytest.mark.parametrize(
    ("seat", "policy", "message"),
    [
        ("leader-v2", "lnpg", "leader-v1, follower-v1 or both"),
        ("leader-v1", "lnpgg", "Did you mean 'lnpg'"),
        ("leader-v1", {"name": "lnpg", "opening": "none"}, "takes its scales from the opening"),
        ("leader-v1", {"name": "lnpg", "leader": "ucb"}, "The agent plays the leader"),
        ("both", {"name": "lnpg", "follower": "exact"}, "leader_assumes"),
    ],
)
def test_a_bad_environment_is_refused(seat, policy, message):
    with pytest.raises(InputError, match=message):
        npg_jax.make_env(seat, policy, **FIG_8A)


@slow
def test_a_copy_goes_on_from_the_same_round(leader):
    leader.reset(seed=0)
    leader.step([0.2])
    other = pickle.loads(pickle.dumps(leader))
    np.testing.assert_equal(other.step([0.1]), leader.step([0.1]))
    np.testing.assert_equal(other.reset(), leader.reset())


@slow
@pytest.mark.filterwarnings("ignore::npg_jax.errors.Caution")
@pytest.mark.parametrize("name", MARKETS)
def test_every_number_is_of_order_one_under_random_actions(name):
    env = npg_jax.make_env("both", horizon=60, **MARKETS[name])

    def step(carried, key):
        (leader_sees, state), action = carried, jax.random.uniform(key, (3,), minval=-1)
        follower_sees = env.observe_follower(state, action[0])
        actions = {"leader": action[0], "follower": action[1:]}
        observation, state, rewards, *_ = env.step(key, state, actions)
        return (observation, state), (jnp.append(leader_sees, follower_sees), rewards)

    def episode(key):
        return jax.lax.scan(step, env.reset(key), jax.random.split(key, 50))[1]

    seen, rewards = quick_jit(jax.vmap(episode))(jax.random.split(jax.random.key(0), 200))
    assert np.isfinite(seen).all()
    assert np.quantile(abs(seen), 0.99) < 5
    for reward in rewards.values():
        assert 0.1 < np.quantile(abs(reward), 0.99) < 6


@slow
@pytest.mark.parametrize("seat", SIZES)
def test_an_agent_cannot_tell_the_units(seat):
    def played(quantity, price):
        market = {"theta0": 73 * quantity, "theta1": 7 * quantity / price, "sigma": 3.2 * quantity}
        market |= {"kappa": 1, "price_max": 50 * price, "grid_points": "continuous"}
        with jax.enable_x64(True):
            env = npg_jax.make_env(f"{seat}-v1", "greedy", **market)
            return episodes(env, lambda seen, _: 0.3 * seen[1 : 1 + SIZES[seat]], trials=4)[:2]

    for usual, other in zip(played(1, 1), played(100, 1000), strict=True):
        assert other == pytest.approx(usual, abs=1e-5)


@slow
def test_a_history_can_stand_in_for_the_opening():
    env = npg_jax.make_env(
        "leader-v1", {"name": "lnpg", "opening": "none", "history": 200}, **FIG_8A
    )
    *_, info = episodes(env, lambda *_: 1.0)
    assert info["round"][0, 0] == 1
    assert info["wholesale_price"] == pytest.approx(73 / 7, rel=0.05)


@slow
def test_the_retailer_is_not_shown_the_truth_that_his_policy_knows():
    """With the supplier's price fixed, nothing else could tell these three policies apart."""
    fixed = npg_jax.Leader(lambda params: (), lambda params, state, view: (state, 4.0))
    policies = [{"name": "lnpg"}, {"name": "oracle"}, {"name": "lnpg", "informed_follower": True}]
    envs = [npg_jax.make_env("follower-v1", x | {"leader": fixed}, **FIG_8A) for x in policies]
    plain, *told = (episodes(env, lambda *_: jnp.zeros(2))[0] for env in envs)
    for seen in told:
        assert seen == pytest.approx(plain, abs=1e-5)


# Pure functions.


@slow
def test_step_starts_a_new_episode_only_where_one_has_ended():
    env = npg_jax.make_env("leader-v1", horizon=1000, **FIG_8A)
    params, keys = (
        env.default_params.replace(max_steps_in_episode=3),
        jax.random.split(jax.random.key(0)),
    )
    first, state = jax.vmap(env.reset)(keys)
    state = state._replace(time=jnp.array([2, 0], jnp.int32))
    six = jax.jit(jax.vmap(env.for_gymnax_1().step, (0, 0, 0, None)))
    seen, state, _, terminated, truncated, info = six(keys, state, jnp.zeros((2, 1)), params)
    assert (terminated.tolist(), truncated.tolist()) == ([False, False], [True, False])
    assert state.time.tolist() == [0, 1]
    assert abs(seen[0] - first[0]).max() < 1e-5  # It had the same key as the first.
    assert (seen[1] == info["final_observation"][1]).all()
    assert info["final_observation"][0, 0] == pytest.approx(2**-0.5)


@slow
def test_compiled_code_refuses_an_action_that_is_nan_or_of_the_wrong_shape():
    env, key = npg_jax.make_env("follower-v1", **FIG_8A), jax.random.key(0)
    _, state = quick_jit(env.reset)(key)
    rewards = quick_jit(jax.vmap(lambda action: env.step_env(key, state, action)[2]))
    assert np.isfinite(rewards(jnp.zeros((3, 2)))).all()
    with pytest.raises(InputError, match=r"must have the shape \(2,\), not \(3,\)"):
        rewards(jnp.zeros((2, 3)))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="An action is NaN"):
        jax.block_until_ready(rewards(jnp.zeros((3, 2)).at[1, 1].set(jnp.nan)))
    with pytest.raises(InputError, match="default_params of an environment of the same seat"):
        env.step(key, state, [0, 0], npg_jax.make_game(**FIG_8A))


@slow
def test_a_reward_has_a_gradient_in_the_action():
    with jax.enable_x64(True):
        env = npg_jax.make_env("leader-v1", **FIG_8A)
        _, state = quick_jit(env.reset)(jax.random.key(0))
        reward = quick_jit(jax.value_and_grad(lambda action: env.step_env(None, state, action)[2]))
        difference = (reward(0.3 + 1e-5)[0] - reward(0.3 - 1e-5)[0]) / 2e-5
        assert float(reward(0.3)[1]) == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.parametrize("seat", ["leader", "leader-v1"])
def test_a_deep_copy_such_as_a_trainer_makes_keeps_the_built_in_parts(seat):
    env = npg_jax.make_env(seat, "oracle", horizon=7, **FIG_8A)
    other, params = copy.deepcopy([env, env.default_params])
    assert other.default_params.structure.policy.belief.traits.is_told_truth
    assert params.structure.policy.belief.traits.is_told_truth
    assert params.max_steps_in_episode == 7


# The vector environment.


@slow
@pytest.mark.parametrize("name", [LEADER, FOLLOWER])
def test_the_native_vector_environment_plays_as_gymnasiums_own(name):
    keys = {"num_envs": 2, "horizon": 3, "grid_points": "continuous"}
    native, own = (
        gymnasium.make_vec(name, **keys),
        gymnasium.make_vec(name, **keys, vectorization_mode="sync"),
    )
    assert isinstance(native, ScaledVectorEnv)
    assert (native.action_space, native.observation_space) == (
        own.action_space,
        own.observation_space,
    )
    native, own = (gymnasium.wrappers.vector.RecordEpisodeStatistics(x) for x in (native, own))
    found = [[env.reset(seed=5)] for env in (native, own)]
    native.action_space.seed(0)
    for _ in range(9):
        actions = native.action_space.sample()
        for steps, env in zip(found, (native, own), strict=True):
            steps.append(env.step(actions))
            steps[-1][-1].get("episode", {}).pop("t", None)  # It is the time on the clock.
    assert [step[3].all() for step in found[0][1:]] == [False, False, True, False] * 2 + [False]
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-3, atol=1e-4), *found)


def test_a_seed_of_none_leaves_a_copys_generator_as_it_was():
    envs, found = gymnasium.make_vec(LEADER, 2), []
    for seeds in ([5, 6], [1, None]), ([5, 6], None), ([1, 2],):
        found.append([envs.reset(seed=seed)[1]["trial"] for seed in seeds][-1])
    mixed, unseeded, seeded = found
    assert mixed.tolist() == [seeded[0], unseeded[1]]
    with pytest.warns(Caution, match="unknown option 'trials'"):
        envs.reset(options={"trials": [1, 2], "reset_mask": np.ones(2, bool)})


def test_the_vector_environment_refuses_bad_input():
    envs = gymnasium.make_vec(FOLLOWER, 3)
    for call, message in [
        (lambda: envs.step(np.zeros((3, 2))), "Call reset before step"),
        (lambda: envs.step(np.zeros((2, 3))), r"must have the shape \(3, 2\), not \(2, 3\)"),
        (lambda: envs.step(np.full((3, 2), np.nan)), "An action is NaN"),
        (lambda: envs.reset(seed=[1, 2]), "a list of 3"),
        (lambda: envs.reset(options={"trial": 4}), "a list of 3 whole numbers"),
        (lambda: envs.reset(options={"reset_mask": np.arange(3) > 0}), "start together"),
        (lambda: gymnasium.make_vec(LEADER, 0), "num_envs must be"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_version_0_keeps_gymnasiums_own_vector_environment():
    envs = gymnasium.make_vec("npg_jax.gym:NewsvendorLeader-v0", 2)
    assert isinstance(envs, gymnasium.vector.SyncVectorEnv)


# Both seats.


# PettingZoo only advises that agents have numbered names, and spaces of one size.
@pytest.mark.filterwarnings(
    "ignore:(We recommend agents|Agents have different|Observations are diff)"
)
@pytest.mark.parametrize("name", ["fig5", pytest.param("only sales", marks=slow)])
def test_pettingzoo_accepts_it(name):
    with pytest.warns(Caution, match="unknown option 'options'"):
        api_test(npg_jax.pettingzoo.env(horizon=20, **MARKETS[name]), num_cycles=100)


@slow
def test_max_cycles_is_the_length_of_an_episode(caplog):
    def rounds():
        env.reset(seed=0)
        for turns, agent in enumerate(env.agent_iter()):  # noqa: B007
            env.step(None if env.truncations[agent] else np.zeros(SIZES[agent]))
        return turns // 2

    env = npg_jax.pettingzoo.env(max_cycles=1100)
    assert rounds() == 1100
    env.max_cycles = 4
    assert rounds() == env.unwrapped.max_cycles == 4
    env.step(None)
    assert "called after all agents are terminated or truncated" in caplog.text
    with pytest.raises(InputError, match="Call reset"):
        env.unwrapped.step(None)
    with pytest.raises(InputError, match="max_cycles: must be a whole number"):
        npg_jax.pettingzoo.env(max_cycles=2.5)
    with pytest.warns(Caution, match="horizon=3 steps, and never reaches max_cycles=5"):
        npg_jax.pettingzoo.env(horizon=3, max_cycles=5)


@slow
def test_a_users_curve_keeps_an_option_that_is_called_max_cycles():
    def mean(params, price):
        return params.theta0 - params.theta1 * price

    for options, length in ({"max_cycles": 1.0}, 1000), ({}, 5):
        env = npg_jax.pettingzoo.env(demand=npg_jax.Demand(mean, options), max_cycles=5)
        assert env.max_cycles == length


@slow
def test_pettingzoo_finds_that_a_seed_repeats_an_episode():
    seed_test(lambda: npg_jax.pettingzoo.env(horizon=20))


@slow
def test_the_turns_give_what_the_pure_functions_give():
    turns, pure = npg_jax.pettingzoo.env(horizon=3), npg_jax.make_env("both", horizon=3, **FIG_8A)
    actions = {"leader": [-0.1], "follower": [0.1, -0.2]}
    turns.reset(options={"trial": 4})
    found = []
    for agent in turns.agent_iter():
        observation, reward, _, is_over, _ = turns.last()
        found.append((agent, observation, reward))
        turns.step(None if is_over else actions[agent])
    assert [agent for agent, *_ in found] == ["leader", "follower"] * 4

    (seen, state), rewards = pure.reset(None, trial=4), {"leader": 0, "follower": 0}
    step = quick_jit(pure.step)
    for index, (agent, observation, reward) in enumerate(found):
        assert reward == pytest.approx(float(rewards[agent]), abs=1e-5)
        if index < 6:
            expected = (
                seen if agent == "leader" else pure.observe_follower(state, actions["leader"])
            )
            assert observation == pytest.approx(np.array(expected), abs=1e-5)
        if agent == "follower" and index < 6:
            seen, state, rewards, done, _ = step(jax.random.key(0), state, actions)
            assert done == (index == 5)
    assert found[1][1][-1] == pytest.approx(-0.1, abs=1e-6)  # He sees her action as her price.
    with pytest.raises(InputError, match="Give both actions"):
        pure.step(None, state, {"leader": 0.0})


def test_without_gymnax_its_spaces_say_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnax.environments.spaces", None)
    with pytest.raises(InputError, match="pip install gymnax"):
        npg_jax.make_env("leader", **FIG_8A).action_space()


def test_pettingzoo_refuses_an_unknown_agent():
    env = npg_jax.pettingzoo.env().unwrapped
    for call in (env.observe, env.action_space, env.observation_space):
        with pytest.raises(InputError, match="The agents are leader and follower"):
            call("supplier")
