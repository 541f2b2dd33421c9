"""The parts of the benchmark called `targets` and `q_learning`, which time whole sweeps."""

import tempfile
from typing import Any

import numpy as np

from experiments.benchmark import timing
from npg_jax.cli import console
from npg_jax.errors import size
from npg_jax.store.earlier_releases import REGRETS

_CELLS = (2, 26)
_LEAN: dict[str, Any] = {"metrics": ["leader_regret"], "quantile_trials": 0}
_CELL, _PAPER = 20_000 * 1000, 8 * 20_000 * 1000  # Trial-rounds.
_CALVANO = 1000 * 2_000_000
_Q_LEARNING = {
    "calvano": [],
    "with the three regrets": ["--set", f"metrics=[profit_gain, {', '.join(REGRETS)}]"],
}


def _time_each_once(cache: str, device: str) -> list[float]:
    """Time each sweep once, so that a machine's slow spell does not fall on one alone."""
    return [
        *(timing.sweep(cache, device, grid=timing.kappas(n)).seconds for n in _CELLS),
        *(timing.sweep(cache, device, grid=timing.kappas(n), **_LEAN).seconds for n in _CELLS),
        *timing.in_new_process(timing.cells_from_python, {"device": device}, _CELLS),
        timing.command(cache, "paper", "--device", device).seconds,
        *timing.in_new_process(timing.further_rounds, [{}, {"policy": "ucb"}], device, 3),
    ]


def show(device: str, repeats: int, yardstick: str | None) -> None:
    """Print the time of a trial-round in whole sweeps."""
    turns, yardsticks = [], []
    with tempfile.TemporaryDirectory() as cache:
        for keys in ({}, _LEAN):
            timing.sweep(cache, device, grid=timing.kappas(_CELLS[0]), **keys)
        timing.command(cache, "paper", "--device", device, "--no-plots")
        for _ in range(repeats):
            yardsticks += [timing.yardstick(yardstick)] if yardstick else []
            turns.append(_time_each_once(cache, device))
    *pairs, paper, lnpg, ucb = np.min(turns, axis=0) * 1e9
    full, lean, python = np.diff(np.reshape(pairs, (-1, 2)))[:, 0] / np.diff(_CELLS) / _CELL

    def in_c(nanoseconds: float) -> str:
        return f"{nanoseconds / min(yardsticks):.2f} × C" if yardsticks else ""

    rows = [
        ["a further round of LNPG", f"{lnpg:.1f}", in_c(lnpg), ""],
        ["a further round of UCB", f"{ucb:.1f}", in_c(ucb), "2.5"],
        ["a further cell, every statistic", f"{full:.1f}", in_c(full), "2.75"],
        ["the same, only the mean leader regret", f"{lean:.1f}", in_c(lean), "1.5"],
        ["every statistic, from Python", f"{python:.1f}", f"{python / full:.2f} × command", "1.2"],
        ["the paper job, second run", f"{paper / _PAPER:.1f}", in_c(paper / _PAPER), "8"],
    ]
    note = f"C is {min(yardsticks):.2f} ns.\n" if yardsticks else "Give --yardstick for ratios.\n"
    console.print_table(
        "Time per trial-round", note, ["", "ns", "ratio", "at most"], rows, labels=1
    )


def q_learning(device: str, repeats: int, yardstick: str | None) -> None:
    """Print the time and the memory of the preset `calvano`, which takes minutes. It runs once."""
    rows = []
    for name, flags in _Q_LEARNING.items():
        in_c = timing.yardstick(yardstick) if yardstick else None
        with tempfile.TemporaryDirectory() as cache:
            seconds, peak = timing.command(cache, "calvano", "--device", device, *flags)
        nanoseconds = seconds * 1e9 / _CALVANO
        ratio = f"{nanoseconds / in_c:.1f} × {in_c:.1f} ns" if in_c else ""
        rows.append([name, f"{seconds:.0f}", f"{nanoseconds:.1f}", ratio, size(peak)])
    note = (
        "Compiling and figures are included. The limits are 8 times the program in C, and 1 GB.\n"
    )
    header = ["", "s", "ns a trial-round", "over C", "peak"]
    console.print_table("Two Q-learners", note, header, rows, labels=1)
