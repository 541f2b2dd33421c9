"""A forked process works if JAX had not started, and otherwise fails at once."""

import pickle
import subprocess
import sys

import pytest

import npg_jax
from tests.helpers import ROOT

pytestmark = pytest.mark.slow
POOL = """\
import multiprocessing, npg_jax

MARKET = {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}

def sweep():
    return npg_jax.simulate("paper", trials=16, horizon=5, policies=["greedy"]).sizes["round"]

def game():
    return npg_jax.make_game(**MARKET).structure.metric_names[0]

def in_a_fork(function):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply(function))
        except npg_jax.InputError as error:
            print(error)

import jax
in_a_fork(sweep)
sweep()
in_a_fork(sweep)
in_a_fork(game)
"""
VECTOR = """\
import gymnasium, npg_jax

def start(context):
    envs = gymnasium.make_vec(
        "npg_jax.gym:NewsvendorLeader-v0", 2, "async", vector_kwargs={"context": context}
    )
    try:
        envs.reset(seed=0)
        print(envs.step(envs.action_space.sample())[0].shape)
    except npg_jax.InputError as error:
        print(error)
    envs.close(terminate=True)

start("fork")
gymnasium.make("npg_jax.gym:NewsvendorLeader-v0").reset()
start("fork")
start("spawn")
"""


def lines_of(script):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_a_forked_pool():
    before, *after = lines_of(POOL)
    assert (before, ["spawn" in line for line in after]) == ("5", [True, True])


def test_an_asynchronous_vector_environment():
    before, after, spawned = lines_of(VECTOR)
    assert (before, "spawn" in after, spawned) == ("(2, 9)", True, "(2, 9)")


def test_a_refusal_can_be_sent_to_another_process():
    """A pool waits for ever for an error that it cannot unpickle."""
    with pytest.raises(npg_jax.InputError) as caught:
        npg_jax.equilibrium(73, 7, 3.2, cost=20)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
