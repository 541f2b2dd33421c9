"""Most parts of the benchmark. Each is a function that times something and prints a table."""

import importlib.util
import math
import tempfile
from functools import partial
from typing import Any

import numpy as np

import npg_jax
from experiments.benchmark import timing
from experiments.benchmark.timing import Timing, in_new_process
from experiments.common.scenarios import MARKETS, SCENARIO
from npg_jax.cli import console
from npg_jax.errors import RunError, size
from npg_jax.report.wording import number

_HORIZON = 1000
_BASELINES = (  # Label, module, the package that it needs, policy and trials.
    ("Numba, parallel", "with_numba", "numba", "lnpg", 20_000),
    ("NumPy, vectorised", "with_numpy", "numpy", "lnpg", 10_000),
    ("JAX, whole grid", "with_plain_jax", "jax", "lnpg", 32),
    ("mabwiser UCB1", "with_mabwiser", "mabwiser", "ucb", 12),
)


def agree(one: Timing, other: Timing) -> bool:
    """Whether all three mean regrets are within four joint standard errors plus 0.3%."""
    return all(
        abs(mean - other_mean) <= 4 * math.hypot(error, other_error) + 0.003 * abs(mean)
        for (mean, error), (other_mean, other_error) in zip(one.regrets, other.regrets, strict=True)
    )


def _table(title: str, header: list[str], rows: list[list[str]], note: str = "") -> None:
    console.print_table(title, note, header, rows, labels=1)
    print()


def baselines(device: str, repeats: int) -> None:
    """Time the engine and each baseline, and check that their regrets agree."""
    engines = {
        policy: in_new_process(timing.engine, {"policies": [policy], "device": device}, repeats)
        for policy in ("lnpg", "ucb")
    }
    finals = {x: in_new_process(timing.final_regrets, x, device, repeats) for x in engines}
    runs = [(f"engine, {x}, every statistic", x, 20_000, run) for x, run in engines.items()]
    runs += [(f"engine, {x}, only final regrets", x, 20_000, run) for x, run in finals.items()]
    for label, module, package, policy, trials in _BASELINES:
        if importlib.util.find_spec(package) is None:
            console.warn(f"{label} is left out. Install it with `pip install '.[bench]'`.")
            continue
        runs.append(
            (
                label,
                policy,
                trials,
                in_new_process(timing.baseline, module, trials, _HORIZON, repeats),
            )
        )
    references = (engines, finals)
    rows = [
        [
            label,
            f"{trials:,}",
            number(run.seconds / trials / _HORIZON * 1e9, 3),
            *(number(run.seconds / trials / (x[policy].seconds / 20_000), 2) for x in references),
            f"{run.compile_seconds:.1f}",
            size(run.peak_bytes),
            f"{run.regrets[0][0]:,.1f} ± {run.regrets[0][1]:.1f}",
        ]
        for label, policy, trials, run in runs
    ]
    header = ["", "trials", "ns", "× every statistic", "× final regrets", "compile s"]
    header += ["peak memory", "leader regret"]
    _table(f"Time per trial-round: Fig. 8a, {_HORIZON:,} rounds", header, rows)
    if wrong := [label for label, policy, _, run in runs if not agree(engines[policy], run)]:
        raise RunError(f"The regrets of {', '.join(wrong)} disagree with the engine's.")
    print("All three regrets of every baseline agree with the engine's.\n")


def scaling(device: str, repeats: int) -> None:
    """Print how time grows with trials, rounds, grid points and arms."""

    def ucb(arms: int) -> dict[str, Any]:
        return {"policies": [{"name": "ucb", "arms": arms}]}

    series: dict[str, list[tuple[int, dict[str, Any]]]] = {
        "trials": [(n, {"trials": n}) for n in (2000, 20_000, 200_000)],
        "horizon": [(n, {"horizon": n}) for n in (1000, 10_000, 100_000)],
        "grid_points": [(n, {"grid_points": n}) for n in (51, 5001, 500_001)],
        "arms": [(n, ucb(n)) for n in (10, 50, 250)],
    }
    rows = []
    for name, points in series.items():
        before = None
        for value, keys in points:
            seconds = in_new_process(timing.engine, keys | {"device": device}, repeats).seconds
            growth = f"{seconds / before:.2f}" if before else ""
            rows.append([name, f"{value:,}", f"{seconds:.2f}", growth])
            before = seconds
    note = "Otherwise 20,000 trials of 1,000 rounds."
    _table("How time grows", ["", "value", "seconds", "× the row above"], rows, note)

    alone = in_new_process(
        timing.engine, {"trials": 1, "horizon": 10**6, "device": device}, 1
    ).seconds
    numpy = in_new_process(timing.baseline, "with_numpy", 1, 20_000, 1).seconds * 50
    print(
        f"One trial of 1,000,000 rounds takes {alone:.1f} s. NumPy takes {numpy / alone:.0f} times "
        "as long a round (timed over 20,000).\n"
    )


def command(device: str, repeats: int) -> None:
    """Print the wall time of whole `npg sweep` commands."""

    def best(*configs: dict[str, Any]) -> np.ndarray:
        """The configs take turns, so that a machine's slow spell does not fall on one alone."""
        with tempfile.TemporaryDirectory() as cache:
            turns = [
                [timing.sweep(cache, device, **c).seconds for c in configs]
                for _ in range(1 + repeats)
            ]
        return np.min(turns[1:], axis=0)

    rows = []
    for policy in ("lnpg", "ucb"):
        short, long = best(*({"policies": [policy], "horizon": n} for n in (1000, 41_000)))
        extra = (long - short) / (20_000 * 40_000) * 1e9
        rows.append([f"{policy}, each further trial-round", f"{extra:.1f} ns", ""])
    grids = {
        "40 κ × 25 σ": {"kappa": _range(0.1, 5, 40), "sigma": _range(1, 8, 25)},
        "1,000 markets": {"sigma": _range(1, 8, 1000)},
    }
    one, *many = best({"trials": 200_000}, *({"trials": 200, "grid": g} for g in grids.values()))
    rows.append(["1 cell of 200,000 trials", f"{one:.1f} s", ""])
    for label, seconds in zip(grids, many, strict=True):
        rows.append([f"1,000 cells of 200, {label}", f"{seconds:.1f} s", f"{seconds / one:.2f}"])
    _table("The whole command", ["", "wall time", "ratio"], rows)


def _range(start: float, stop: float, points: int) -> dict[str, float]:
    return {"from": start, "to": stop, "points": points}


def memory(device: str, repeats: int) -> None:
    """Print the peak memory of `npg sweep` as trials and rounds grow."""
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        timing.sweep(cache, device)  # So that no row includes the compiler.
        for sizes in (((200_000, 1000), (2_000_000, 1000)), ((20_000, 1000), (20_000, 10**6))):
            peaks = [timing.sweep(cache, device, trials=n, horizon=t).peak_bytes for n, t in sizes]
            for (trials, horizon), peak in zip(sizes, peaks, strict=True):
                rows.append([f"{trials:,} × {horizon:,}", size(peak), f"{peak / peaks[0]:.2f}"])
        walk = {"drift": [{"kind": "walk", "theta0": 0.004}]}
        moving = SCENARIO | MARKETS["three priors"] | walk
        counts = (200_000, 200_000, 2_000_000)  # The first run compiles.
        runs = [
            timing.sweep(cache, device, trials=n, scenarios=[moving], horizon=200) for n in counts
        ]
        for trials, run in zip(counts[1:], runs[1:], strict=True):
            share = f"{run.peak_bytes / runs[1].peak_bytes:.2f}"
            rows.append([f"{trials:,} × 200, with priors and a walk", size(run.peak_bytes), share])
    _table("Peak memory of the whole command", ["trials × rounds", "on the host", "ratio"], rows)


_HEAVY = {  # One market that has every feature, for the most code to compile.
    **MARKETS["exponential"],
    **MARKETS["all three payments"],
    "theta0": {"uniform": [3, 5]},
    "features": [{"name": "heat", "kind": "normal", "effect": 0.1}],
    "drift": [{"kind": "jump", "at": 30, "theta0": 0.8}, {"kind": "walk", "theta0": 0.01}],
}
_ESTIMATED: dict[str, dict[str, Any]] = {
    "one small cell": timing.sweep_keys(trials=64, horizon=50),
    "the paper's job": {},
    "2,000 cells": timing.sweep_keys(
        trials=200, grid={"kappa": _range(0.1, 2, 40), "sigma": _range(1, 8, 50)}
    ),
    "the most code": timing.sweep_keys(
        trials=32,
        horizon=60,
        scenarios=[SCENARIO | _HEAVY],
        policies=[{"name": "oracle", "follower": "exact"}],
    ),
}


def estimates(device: str, repeats: int) -> None:
    """Print the memory that a dry run foretells, beside the peak of a first run with no figures."""
    rows = []
    for name, keys in _ESTIMATED.items():
        foretold = in_new_process(partial(npg_jax.dry_run, "paper", device=device, **keys)).memory
        with tempfile.TemporaryDirectory() as cache:
            flags = ["--no-plots", "--device", device, *timing.as_flags(keys)]
            peak = timing.command(cache, "paper", *flags).peak_bytes
        rows.append([name, size(foretold), size(peak), f"{foretold / peak:.2f}"])
    _table("The dry run's memory", ["", "foretold", "peak", "ratio, from 1 to 2"], rows)


_RIVALS = ("ucb", "elimination", "bisection", "ucb_cover", "track")
_ROUNDS = MARKETS | {name: {"policy": name} for name in _RIVALS}


def rounds(device: str, repeats: int) -> None:
    """Print the time of a trial-round in each kind of market, and with other policies."""
    seconds = in_new_process(timing.further_rounds, list(_ROUNDS.values()), device, repeats)
    rows = [
        [name, f"{each * 1e9:.1f}", f"{each / seconds[0]:.2f}"]
        for name, each in zip(_ROUNDS, seconds, strict=True)
    ]
    _table("A further trial-round", ["", "ns", "× the first row"], rows)


def environments(device: str, repeats: int) -> None:
    """Print the steps a second of the Gymnasium environments, and what an agent costs a sweep."""
    if importlib.util.find_spec("gymnasium") is None:
        console.warn("The environments are left out. Install them with `pip install '.[rl]'`.")
        return
    rows = []
    for name in ("NewsvendorLeader-v1", "NewsvendorFollower-v1"):
        one, many = (
            in_new_process(timing.environment_steps, name, n, repeats) for n in (None, 1024)
        )
        rows.append([name, f"{one:,.0f}", f"{many:,.0f}", f"{many / one:.0f}", "200"])
    _table("Steps a second", ["", "one", "1,024 at once", "ratio", "at least"], rows)
    seconds = in_new_process(timing.agent_rounds, device, repeats)
    names = ["lnpg", "an agent in JAX", "the same agent in NumPy"]
    rows = [
        [name, f"{each * 1e9:.1f}", f"{each / seconds[0]:.1f}"]
        for name, each in zip(names, seconds, strict=True)
    ]
    note = "The agent is the supplier, and has two hidden layers of 64 units."
    _table("A further trial-round", ["", "ns", "× lnpg"], rows, note)
