"""Functions that time the engine, a baseline or the `npg` command for the benchmark."""

import importlib
import json
import multiprocessing
import os
import resource
import shlex
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from unittest import mock

import numpy as np

import npg_jax
from experiments.common.scenarios import SCENARIO
from npg_jax.errors import InputError, RunError
from npg_jax.store.earlier_releases import REGRETS

T = TypeVar("T")
_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


class Timing(NamedTuple):
    """The time, memory and results of one implementation."""

    seconds: float
    """The best of the runs after the first."""
    compile_seconds: float
    """How much longer the first run took than the best."""
    peak_bytes: int
    regrets: list[tuple[float, float]]
    """The mean and standard error of each final regret."""


class Usage(NamedTuple):
    """The wall time and peak memory of one command."""

    seconds: float
    peak_bytes: int


def in_new_process(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function in a new process, where it compiles afresh and has its own peak memory."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as pool:
        return pool.submit(function, *arguments).result()


def _timed(run: Callable[[], T], repeats: int) -> tuple[T, float, float, int]:
    seconds = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _RSS_UNIT
    return result, min(seconds[1:]), max(seconds[0] - min(seconds[1:]), 0.0), peak


def engine(keys: dict[str, Any], repeats: int) -> Timing:
    """Time `npg_jax.simulate` with every metric and statistic."""
    config: dict[str, Any] = {
        "trials": 20_000,
        "horizon": 1000,
        "policies": ["lnpg"],
        "scenarios": [SCENARIO],
    }
    run = partial(npg_jax.simulate, **config | keys)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One trial")
        results, seconds, compiling, peak = _timed(run, repeats)
    final = results.isel(scenario=0, policy=0, round=-1).sel(statistic=["mean", "stderr"])
    return Timing(seconds, compiling, peak, [tuple(final[name].values) for name in REGRETS])


def final_regrets(
    policy: str, device: str, repeats: int, trials: int = 20_000, horizon: int = 1000
) -> Timing:
    """Time `npg_jax.simulate` when it keeps only what the baselines do: the three final regrets."""
    keys = {"policies": [policy], "metrics": REGRETS, "quantile_trials": 0, "device": device}
    # No config can leave rounds out of the record, so the sweep is told that there is only one.
    last = mock.Mock(return_value=np.array([horizon]))
    with (
        mock.patch("npg_jax.config.study.recorded_rounds", last),
        mock.patch("npg_jax.run.builder.recorded_rounds", last),
        warnings.catch_warnings(action="ignore"),  # One round cannot show which trials are lost.
    ):
        return engine(keys | {"trials": trials, "horizon": horizon}, repeats)


def cells_from_python(keys: dict[str, Any], counts: tuple[int, ...]) -> list[float]:
    """Return the seconds of a sweep of each number of cells, with NumPy imported first."""
    seconds = []
    for count in (counts[0], *counts):  # The first compiles.
        started = time.perf_counter()
        npg_jax.simulate("paper", **sweep_keys(**keys, grid=kappas(count)))
        seconds.append(time.perf_counter() - started)
    return seconds[1:]


def sweep_keys(**keys: Any) -> dict[str, Any]:
    """Return the keys that make the paper's config play LNPG in the benchmark's market."""
    return {"policies": ["lnpg"], "scenarios": [SCENARIO], "figures": {}} | keys


def kappas(count: int) -> dict[str, Any]:
    """Return a config's grid of this many values of κ."""
    return {"kappa": {"from": 0.5, "to": 2, "points": count}}


def sweep(cache: str, device: str, **keys: Any) -> Usage:
    """Time `npg sweep --no-plots` in the benchmark's market."""
    return command(cache, "paper", "--no-plots", "--device", device, *as_flags(sweep_keys(**keys)))


def as_flags(keys: dict[str, Any]) -> list[str]:
    """Return the `--set` flags that give a config these keys."""
    return [word for key, x in keys.items() for word in ("--set", f"{key}={json.dumps(x)}")]


def baseline(module: str, trials: int, horizon: int, repeats: int) -> Timing:
    """Time the baseline in the named module of `baselines`."""
    play = importlib.import_module(f"experiments.benchmark.baselines.{module}").play
    regrets, seconds, compiling, peak = _timed(partial(play, trials, horizon), repeats)
    return Timing(seconds, compiling, peak, [(r.mean(), r.std() / trials**0.5) for r in regrets])


def command(cache: str, *arguments: str, checkout: Path | None = None) -> Usage:
    """Time a whole `npg sweep` that keeps its compiled code in the folder `cache`.

    The command runs the package in `checkout`, if that is given.
    """
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile("w+") as log:
        words = [sys.executable, "-m", "npg_jax", "sweep", *arguments, "--out", out]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        started = time.perf_counter()
        process = subprocess.Popen(words, stdout=log, stderr=log, env=environment, cwd=checkout)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if process.returncode:
            log.seek(0)
            raise RunError(f"npg sweep failed:\n{log.read()}")
    return Usage(seconds, usage.ru_maxrss * _RSS_UNIT)


def yardstick(command: str) -> float:
    """Run a command, and return the first number that it prints."""
    try:
        done = subprocess.run(shlex.split(command), capture_output=True, text=True, check=True)
        return float(done.stdout.split()[0])
    except (OSError, subprocess.CalledProcessError, ValueError, IndexError) as error:
        raise InputError(f"--yardstick must run, and print a number first: {error}") from None


def describe(device: str) -> str:
    """Return the devices and the version of JAX, in words."""
    import jax

    from npg_jax.engine.devices import Devices

    return f"{Devices.find(device)}, with JAX {jax.__version__}"


def further_rounds(markets: list[dict[str, Any]], device: str, repeats: int) -> list[float]:
    """Return the seconds that one more trial-round takes in each market.

    A market's key `policy` names the policy that plays it, if that is not LNPG.
    """

    def seconds(market: dict[str, Any], horizon: int) -> float:
        scenario = SCENARIO | market
        policies = [scenario.pop("policy", "lnpg")]
        keys = sweep_keys(scenarios=[scenario], policies=policies, trials=10_240, quantile_trials=0)
        started = time.perf_counter()
        npg_jax.simulate(**keys, horizon=horizon, device=device)
        return time.perf_counter() - started

    turns = [[(seconds(m, 500), seconds(m, 2500)) for m in markets] for _ in range(1 + repeats)]
    return [
        (min(long for _, long in pairs) - min(short for short, _ in pairs)) / (2000 * 10_240)
        for pairs in zip(*turns, strict=True)
    ]


def environment_steps(name: str, count: int | None, repeats: int) -> float:
    """Return the steps a second of one Gymnasium environment, or of a vector of `count` of them.

    The time includes the resets between episodes of 1,000 steps.
    """
    import gymnasium

    name = f"npg_jax.gym:{name}"
    env: Any = gymnasium.make_vec(name, count) if count else gymnasium.make(name)
    env.action_space.seed(0)
    action = env.action_space.sample()

    def episode() -> None:
        env.reset()
        for _ in range(1000):
            env.step(action)

    return 1000 * (count or 1) / _timed(episode, repeats)[1]


def agent_rounds(device: str, repeats: int) -> list[float]:
    """Return the seconds of one more trial-round of LNPG, and of one small network as the supplier.

    The network is first compiled into the round, and then called in NumPy.
    """
    import jax.numpy as jnp

    random = np.random.default_rng(0)
    first, second, last = (
        random.normal(0, 0.1, shape).astype(np.float32) for shape in ((8, 64), (64, 64), (64, 1))
    )

    def network(xp: Any, observation: Any) -> Any:
        return xp.tanh(xp.tanh(xp.asarray(observation) @ first) @ second) @ last

    agents = [npg_jax.Agent(partial(network, xp)) for xp in (jnp, np)]
    policies = ["lnpg", *({"name": "lnpg", "leader": agent} for agent in agents)]
    return further_rounds([{"policy": policy} for policy in policies], device, repeats)
