"""`python -m experiments.coverage` checks the 95% intervals of sweeps that stop at a `tolerance`.

Each cell is played in very many trials, whose final regrets then stand for the true distribution.
Thousands of sweeps are simulated by drawing trials from it, and each stops by the package's own
rule. Their coverage is the share whose interval holds the true mean. Each cell stops alone here,
which is when stopping can bias it most.
"""

import warnings
from typing import Annotated, NamedTuple

import numpy as np
import typer

import npg_jax
from npg_jax import cli
from npg_jax.cli import console
from npg_jax.run.stopping import FIRST_LOOK, half_width, is_precise, looks

_CEILING = 256_000
_TOLERANCES = (0.05, 0.02, 0.01)
_OTHER_FIRST_LOOKS = (125, 4000)


class Coverage(NamedTuple):
    """What the simulated sweeps of one cell gave."""

    share: float
    """The share of sweeps whose interval, when they stopped, held the true mean."""
    trials: int
    """The median number of trials played."""


def coverage(regrets: np.ndarray, tolerance: float, counts: list[int], sweeps: int) -> Coverage:
    """Simulate sweeps that draw their trials from `regrets`, and look at each of the `counts`."""
    random, regrets = np.random.default_rng(0), regrets.astype(float)
    truth = regrets.mean()

    def sweep() -> tuple[bool, int]:
        drawn = np.zeros(0)
        for trials in counts:
            drawn = np.append(drawn, random.choice(regrets, trials - len(drawn)))
            mean, stderr = drawn.mean(), drawn.std(ddof=1) / np.sqrt(trials)
            if is_precise(mean, stderr, trials, tolerance, rounding=0):
                break
        return abs(mean - truth) <= half_width(stderr, trials), trials

    is_covered, played = zip(*(sweep() for _ in range(sweeps)), strict=True)
    return Coverage(float(np.mean(is_covered)), sorted(played)[sweeps // 2])


def main(
    trials: Annotated[int, typer.Option(min=2, help="In each cell.")] = 100_000,
    horizon: Annotated[int, typer.Option(min=1, help="The rounds in a trial.")] = 1000,
    sweeps: Annotated[int, typer.Option(min=1, help="Simulated for each figure.")] = 2000,
) -> None:
    """Print how often the interval of a sweep that has stopped holds the true mean regret."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of lost trials.
        results = npg_jax.simulate(
            "paper",
            trials=trials,
            horizon=horizon,
            metrics=["leader_regret"],
            quantile_trials=0,
            save_trials=True,
        )
    rows = []
    for (scenario, policy), cell in results["final_leader_regret"].groupby(["scenario", "policy"]):
        for tolerance in _TOLERANCES:
            usual, *others = (
                coverage(cell.values.ravel(), tolerance, looks(_CEILING, tolerance, first), sweeps)
                for first in (FIRST_LOOK, *_OTHER_FIRST_LOOKS)
            )
            shares = (f"{found.share:.1%}" for found in (usual, *others))
            rows.append([scenario, policy, f"{tolerance:g}", f"{usual.trials:,}", *shares])
    header = ["scenario", "policy", "tolerance", "median trials", "coverage"]
    header += [f"first look at {first:,}" for first in _OTHER_FIRST_LOOKS]
    note = f"Each share is of {sweeps:,} sweeps, with a ceiling of {_CEILING:,} trials."
    console.print_table("Coverage of 95% intervals after stopping", note, header, rows, labels=2)


if __name__ == "__main__":
    cli.run(main)
