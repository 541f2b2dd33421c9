"""Stable-Baselines3 and PyTorch, which `make test-trainers` installs."""

import importlib.util
import re

import gymnasium
import numpy as np
import pytest

import experiments.ppo.__main__ as ppo
import npg_jax
from npg_jax.config.planning import plan
from npg_jax.config.schema import load
from tests.experiments.commands import output_of
from tests.helpers import PAPER, run_saved_program, scenarios

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not importlib.util.find_spec("stable_baselines3"), reason="run `make test-trainers`"
    ),
]


# The other markets of the experiment give an agent the same numbers, as
# `test_an_agent_cannot_tell_the_units` shows.
@pytest.mark.parametrize(
    ("seat", "name", "steps"),
    [("leader", "100 × its demand", 30_000), ("follower", "fig8a", 100_000)],
)
def test_ppo_reaches_95_percent_with_its_defaults(seat, name, steps):
    market = ppo.MARKETS[name]
    model = ppo.train(seat, market, steps, seed=0)
    assert model.num_timesteps <= steps
    # The supplier's middle price is nearly her best, so she must also do better than that.
    middle = np.zeros(model.action_space.shape)
    _, untrained, trained = ppo.shares(seat, market, [lambda _: middle, model.predict])
    assert trained > max(0.95, untrained + 0.005)


def test_the_command_ppo_prints_the_manuals_shares_for_the_players_that_need_no_training():
    output = output_of("ppo", "--steps", 2048, "--trials", 32)
    shares = np.array(re.findall(r"(-?[\d.]+)%", output), float).reshape(len(ppo.MARKETS), 2, 3)
    for market in shares:
        assert market[:, 1:].ravel() == pytest.approx([100.3, 101.9, 72.4, 94.9], abs=5)


def test_the_manuals_retailer_is_ranked_saved_and_loaded(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trained = run_saved_program("train_retailer.py", {"100_000": "64", "=1000": "=30"})["model"]
    assert "| ppo" in capsys.readouterr().out
    agent = run_saved_program("retailer.py", {"__file__": "'retailer.py'"})["agent"]
    loaded, saved = (f(np.ones(9), deterministic=True) for f in (agent.function, trained.predict))
    np.testing.assert_equal(loaded, saved)


@pytest.mark.parametrize("name", ["Leader", "Follower"])
def test_its_checker_has_no_advice(name):
    from stable_baselines3.common.env_checker import check_env

    check_env(gymnasium.make(f"npg_jax.gym:Newsvendor{name}-v1"))


def test_a_cells_key_follows_the_weights_and_nothing_else(tmp_path):
    import torch
    from stable_baselines3 import PPO

    def key(function):
        policy = {"name": "lnpg", "leader": npg_jax.Agent(function)}
        return plan(load({"policies": [policy], "scenarios": scenarios(PAPER)} | size)).keys[0]

    size = {"trials": 2, "horizon": 20}
    model = PPO("MlpPolicy", gymnasium.make("npg_jax.gym:NewsvendorLeader-v1"), device="cpu")
    model.save(tmp_path / "model")
    layer = torch.nn.Linear(8, 1)
    before = key(model.predict), key(layer)
    assert key(PPO.load(tmp_path / "model", device="cpu").predict) == before[0]
    with torch.no_grad():
        model.policy.action_net.bias += 1e-6
        layer.bias += 1e-6
    assert not {key(model.predict), key(layer)} & {*before}
