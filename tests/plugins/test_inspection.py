"""A user's part that is not pure is refused on every route, and a pure one on none."""

import contextlib
import functools
import itertools
import random
import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npg_jax
from npg_jax import Belief, Demand, Follower, InputError, Leader, Metric
from tests.helpers import PAPER, SMALL, scenarios

MARKET = PAPER["fig8a"]
KEYS = {"scenarios": scenarios({"a": MARKET}), "trials": 16, "horizon": 20}
NOT_PURE = r"is not pure.*view\.random"
SEEDED, COUNT = np.random.default_rng(0), itertools.count()


def leader(price):
    return {"name": "mine", "leader": Leader(lambda p: (), lambda p, s, view: (s, price(view)))}


def called_back(function, view, **how):
    price = view.viable_price
    return jax.pure_callback(lambda _: np.float32(function()), price, price, **how)


class Remembering:
    def __init__(self):
        self.prices = []

    def __call__(self, view):
        self.prices.append(view.viable_price / 2)
        return self.prices[0]


@jax.jit
def jitted_draw():
    return np.random.uniform(2, 8)  # noqa: NPY002


IMPURE = {
    "numpy": lambda view: np.random.uniform(2, 8),  # noqa: NPY002
    "a rare draw": lambda view: 8.0 if random.random() < 1e-9 else 4.0,
    "a seeded generator outside": lambda view: 4.0 + (SEEDED.random() < 1e-9),
    "an unseeded one inside": lambda view: 4.0 + (np.random.default_rng().random() < 1e-9),
    "an array": lambda view: jnp.asarray(np.full(2000, time.perf_counter_ns() % 9973)).mean(),
    "a counter": lambda view: float(next(COUNT)),
    "under jit": lambda view: jitted_draw(),
    "a kept value": Remembering(),
    "a callback": lambda view: called_back(random.random, view, vmap_method="sequential"),
}


@functools.cache
def remembered():
    return np.linspace(1, 7, 5)


def with_global_seed(view):
    np.random.seed(0)  # noqa: NPY002
    return np.random.uniform(2, 8)  # noqa: NPY002


PURE = {
    "view.random": lambda view: 2 + 6 * view.random.uniform(),
    "a cache": lambda view: jnp.asarray(remembered()).mean(),
    "anticipation": lambda view: view.anticipate(4.0).retail_price / 2,
    "a callback": lambda view: called_back(lambda: 4, view),
}


@pytest.mark.parametrize("kind", IMPURE)
def test_every_kind_of_impure_leader_is_refused(kind):
    with pytest.raises(InputError, match=f"Policy 'mine'.*{NOT_PURE}"):
        npg_jax.simulate(**KEYS, policies=[leader(IMPURE[kind])])


@pytest.mark.parametrize("kind", PURE)
def test_a_pure_leader_is_played(kind):
    game = npg_jax.make_game(leader(PURE[kind]), **MARKET)
    assert game.structure.policy.leader.is_own


@pytest.mark.parametrize(
    "price",
    [
        lambda view: np.random.default_rng(1).uniform(2, 8),
        lambda view: random.Random(1).uniform(2, 8),
        lambda view: 2 + jax.random.uniform(jax.random.PRNGKey(1)),
        with_global_seed,
    ],
)
def test_a_step_that_seeds_a_generator_is_played_with_a_warning(price):
    with pytest.warns(UserWarning, match="the same numbers in every round.*view.random"):
        game = npg_jax.make_game(leader(price), **MARKET)
    assert game.structure.policy.leader.is_own


def test_fixed_random_weights_in_init_draw_no_warning():
    mine = Leader(lambda p: np.random.default_rng(1).uniform(2, 8), lambda p, s, view: (s, s))
    assert npg_jax.make_game({"name": "mine", "leader": mine}, **MARKET).structure.name is None


@pytest.mark.parametrize(
    "route",
    [
        lambda policy: npg_jax.dry_run(**KEYS, policies=[policy]),
        lambda policy: npg_jax.trace(**KEYS, policies=[policy]),
        lambda policy: npg_jax.check(policy),
        lambda policy: npg_jax.make_game(policy, **MARKET),
        lambda policy: jax.jit(lambda s: npg_jax.make_game(policy, **MARKET | {"sigma": s}))(3.0),
        lambda policy: npg_jax.make_env("follower", policy, **MARKET),
        lambda policy: gymnasium.make("npg_jax.gym:NewsvendorFollower-v0", policy=policy),
    ],
)
def test_every_route_refuses_it(route):
    with pytest.raises(InputError, match=NOT_PURE):
        route(leader(IMPURE["numpy"]))


@pytest.mark.parametrize("command", ["sweep", "trace"])
def test_the_commands_refuse_it_before_they_write(npg, command):
    step = "lambda p, s, v: (s, random.uniform(2, 8))"
    Path("mine.py").write_text(f"import random\nleader = (lambda p: (), {step})")
    Path("c.yaml").write_text(SMALL.replace("[lnpg]", "[{name: mine, leader: mine.py:leader}]"))
    status, output, message = npg(command, "c.yaml")
    assert (status, output, "view.random" in message) == (2, "", True)
    assert not Path("results").exists()


def test_every_kind_of_part_is_examined():
    noise, none = random.random, lambda params: ()
    parts = {
        "leader's init": {"leader": Leader(lambda p: noise(), lambda p, s, v: (s, s))},
        "belief's step": {"belief": Belief(none, lambda p, s, e: (s, (70 + noise(), 7.0)))},
        "follower's step": {"follower": Follower(none, lambda p, s, o: (s, (7.0, noise())))},
    }
    for name, part in parts.items():
        with pytest.raises(InputError, match=f"{name} {NOT_PURE}"):
            npg_jax.make_game({"name": "mine", **part}, **MARKET)
    with pytest.raises(InputError, match=f"Metric 'm'.*{NOT_PURE}"):
        npg_jax.make_game(extra_metrics={"m": Metric(lambda round: noise())}, **MARKET)
    with pytest.raises(InputError, match=f"demand's mean {NOT_PURE}"):
        npg_jax.equilibrium(73, 7, 3, Demand(lambda p, price: 73 - 7 * price + noise()))


def test_a_python_counter_that_both_traces_survive_is_warned_of():
    calls = []

    def price(view):
        calls.append(1)
        return 4.0 if len(calls) < 100 else 5.0

    with pytest.warns(UserWarning, match="changes a Python value outside its state"):
        npg_jax.make_game(leader(price), **MARKET)


def test_a_part_may_read_the_value_that_a_gradient_is_taken_of():
    def second_price(weight):
        policy = leader(lambda view: 2 * weight) | {"opening": "none", "history": 5}
        game = npg_jax.make_game(policy, **MARKET)
        return npg_jax.play_round(game, npg_jax.init_state(game, 0), 1)[1]["wholesale_price"]

    assert jax.jit(jax.grad(second_price))(2.0) == 2


@pytest.mark.parametrize(
    ("price", "message"),
    [
        (PURE["a callback"], "vmap_method"),
        (lambda view: called_back(Path("absent.npy").read_bytes, view), "failed.*absent.npy"),
    ],
)
def test_a_faulty_callback_is_named(price, message):
    with pytest.raises(InputError, match=f"Policy 'mine'.*{message}"):
        npg_jax.simulate(**KEYS, policies=[leader(price)])


@pytest.mark.parametrize(
    ("draw", "is_pure"),
    [
        (lambda: 1, True),
        (random.random, False),
        (lambda: random.randint(1, 2), False),
        (lambda: np.random.default_rng().uniform(), False),
    ],
)
def test_another_threads_random_numbers_are_not_the_parts(draw, is_pure):
    def step(params, state, view):
        with ThreadPoolExecutor() as pool:  # As the threads of a Dask worker or client do.
            pool.submit(_draw_elsewhere).result()
        return state, 3.0 + 0 * draw()

    policy = {"name": "mine", "leader": npg_jax.Leader(lambda params: (), step)}
    refused = pytest.raises(npg_jax.InputError, match="draws random numbers")
    with contextlib.nullcontext() if is_pure else refused:
        assert npg_jax.make_game(policy, **PAPER["fig8a"]).structure.policy.leader.is_own


def _draw_elsewhere():
    return random.random(), secrets.randbits(8)
