"""`python -m experiments.precision` compares float32 with float64 over a long horizon."""

from typing import Annotated, Any

import numpy as np
import typer

import npg_jax
from npg_jax import cli
from npg_jax.cli import console
from npg_jax.report.wording import with_error
from npg_jax.store.earlier_releases import REGRETS

SCENARIOS: list[dict[str, Any]] = [
    {"name": "fig5", "theta0": 18, "theta1": 7, "sigma": 3.2, "kappa": 3},
    {"name": "fig8a", "theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1},
    {"name": "fig8b", "theta0": 80, "theta1": 11, "sigma": 3.2, "kappa": 1},
    {"name": "fig8c", "theta0": 40, "theta1": 5, "sigma": 5.8, "kappa": 0.05},
    {"name": "thousands", "theta0": 8000, "theta1": 600, "sigma": 250, "kappa": 50},
]


def compare(
    policies: list[str], trials: int, horizon: int, scenarios: list[dict[str, Any]] = SCENARIOS
) -> tuple[np.ndarray, np.ndarray]:
    """Final regrets in each precision, with the axes (mean or stderr, scenario, policy, regret)."""
    single, double = (
        npg_jax.simulate(
            scenarios=scenarios, policies=policies, trials=trials, horizon=horizon, precision=kind
        )[list(REGRETS)]
        .sel(round=horizon, statistic=["mean", "stderr"])
        .to_dataarray()
        .transpose("statistic", ..., "variable")
        .values
        for kind in ("float32", "float64")
    )
    return single, double


def allowance(double: np.ndarray) -> np.ndarray:
    """Return how far float32 may be from float64: four standard errors plus 0.5%."""
    return 4 * double[1] + 0.005 * abs(double[0])


def precision(
    trials: Annotated[int, typer.Option(min=2, help="In each market.")] = 256,
    horizon: Annotated[int, typer.Option(min=1, help="Rounds in a trial.")] = 1_000_000,
    policy: Annotated[str, typer.Option(metavar="NAME", help="A built-in policy.")] = "lnpg",
) -> None:
    """Print each mean regret in float64, and how far float32 is from it."""
    single, double = compare([policy], trials, horizon)
    gaps = single[0] - double[0]
    rows = [
        [
            SCENARIOS[at[0]]["name"],
            REGRETS[at[2]],
            with_error(double[0][at], double[1][at]),
            f"{gaps[at] / abs(double[0][at]):+.4%}",
            f"{abs(gaps[at]) / allowance(double)[at]:.4f}",
        ]
        for at in np.ndindex(gaps.shape)
    ]
    console.print_table(
        f"{policy} after {horizon:,} rounds, over {trials:,} trials",
        "The allowance is four standard errors plus 0.5%.",
        ["scenario", "regret", "float64", "float32 differs by", "share of allowance"],
        [list(map(str, row)) for row in rows],
        labels=2,
    )


if __name__ == "__main__":
    cli.run(precision)
