"""gymnax and rejax, which `make test-trainers` installs."""

import importlib.util

import jax
import numpy as np
import pytest

import npg_jax
from experiments import across_markets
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
