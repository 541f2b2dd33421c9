"""gymnax and rejax, which `make test-trainers` installs."""

import importlib.util
import re

import jax
import numpy as np
import pytest

import experiments.across_markets.__main__ as across_markets
import npg_jax
from tests.helpers import PAPER, run_saved_program

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("rejax"), reason="run `make test-trainers`"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),  # Those libraries' own, about JAX.
]


@pytest.fixture(autouse=True)
def _standard_broadcasting():
    with jax.numpy_rank_promotion("allow"):
        yield


def test_an_agent_that_rejax_trained_on_a_prior_is_ranked_in_other_markets(monkeypatch):
    monkeypatch.setattr(across_markets, "UNSEEN", {"fig5": PAPER["fig5"]})
    monkeypatch.setattr(across_markets, "RIVALS", ["lnpg"])
    function = across_markets.train("leader", steps=65_536)
    profits = npg_jax.rank(across_markets.judge("leader", function, 64), "leader_profit")
    agent, lnpg = profits.set_index("policy")["mean"][["agent", "lnpg"]]
    assert agent > 0.85 * lnpg


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.filterwarnings("ignore:Trials were lost", "ignore:The retailer beat his benchmark")
def test_the_command_across_markets_ranks_four_policies_in_every_market(capsys):
    across_markets.across_markets(steps=16_384, trials=2)
    output = capsys.readouterr().out
    assert "nan" not in output.split()
    for market in across_markets.UNSEEN:
        rows = re.findall(rf"(?m)^ *{market} .*", output)
        ranks = [re.findall(r"± [\d,]+ \(([1-4])\)", row) for row in rows]
        assert [len(row) for row in ranks] == [4] * 4  # Each seat has a regret and a profit.
        assert all("1" in row for row in ranks)


def test_the_manuals_supplier_learns_with_rejaxs_defaults():
    names = run_saved_program("train_supplier.py")
    assert (np.array(names["lengths"]) == 20).all()
    before, after = np.mean(names["returns"], axis=1)
    assert after > 1.2 * before
    npg_jax.make_game({"name": "lnpg", "leader": names["agent"]}, **PAPER["fig5"])


def test_rejax_can_trace_version_0_too():
    import rejax

    algorithm = rejax.PPO.create(env=npg_jax.make_env("follower", **PAPER["fig8a"]))
    _, (_, returns) = jax.eval_shape(algorithm.train, jax.random.key(0))
    assert returns.shape[1] == 128
    assert algorithm.action_space.high.tolist() == pytest.approx([50, 1e13])


def test_gymnaxs_own_wrappers_take_it():
    from gymnax.wrappers import FlattenObservationWrapper, LogWrapper

    inner = npg_jax.make_env("follower-v1", horizon=3, **PAPER["fig8a"])
    env, key = LogWrapper(FlattenObservationWrapper(inner.for_gymnax_1())), jax.random.key(0)
    params, total = env.default_params, 0.0
    _, state = env.reset(key, params)
    for _ in range(3):
        action = env.action_space(params).sample(key)
        seen, state, reward, terminated, truncated, info = env.step(key, state, action, params)
        assert env.observation_space(params).contains(seen)
        total += float(reward)
    assert (bool(terminated), bool(truncated)) == (False, True)
    assert float(info["returned_episode_returns"]) == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("seat", ["leader-v1", "follower"])
def test_gymnaxs_vector_wrapper_plays_what_the_environment_plays(seat):
    from gymnax.wrappers.gym import GymnaxToVectorGymWrapper

    env = npg_jax.make_env(seat, horizon=2, **PAPER["fig8a"]).for_gymnax_1()
    envs = GymnaxToVectorGymWrapper(env, num_envs=3)
    envs.reset(seed=0)
    _, state = jax.jit(env.reset)(None, trial=envs.env_state.trial[2])
    actions = np.ones(envs.action_space.shape, "f4")
    steps = [envs.step(actions) for _ in range(3)]
    assert [step[3].tolist() for step in steps] == [[False] * 3, [True] * 3, [False] * 3]
    reward = jax.jit(env.step_env)(None, state, actions[2])[2]
    assert float(steps[0][1][2]) == pytest.approx(float(reward), rel=1e-3, abs=1e-5)
