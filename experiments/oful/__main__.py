"""`python -m experiments.oful` measures OFUL's coverage and loss in many markets."""

from typing import Annotated, Any

import typer
import xarray as xr

import npg_jax
from experiments.common.rates import per_round
from experiments.common.scenarios import random_markets
from npg_jax import cli
from npg_jax.cli import console


def _measures(results: xr.Dataset) -> dict[str, xr.DataArray]:
    mean = results.sel(statistic="mean", policy="oful")

    def loss(start: int, end: int) -> xr.DataArray:
        return per_round(mean["leader_regret"], start, end) / mean["equilibrium_profit"]

    return {
        "coverage, worst round": mean["coverage"].min("round"),
        "coverage, last round": mean["coverage"].isel(round=-1),
        "loss, 4,000 to 8,000": loss(4000, 8000),
        "loss, 9,000 to 10,000": loss(9000, 10_000),
    }


def oful(
    count: Annotated[int, typer.Option(min=1, help="Random markets.")] = 30,
    trials: Annotated[int, typer.Option(min=2, help="In each market.")] = 2000,
) -> None:
    """Measure OFUL's coverage, and the leader's regret a round as a share of G*."""
    keys: dict[str, Any] = {"policies": ["oful"], "trials": trials, "horizon": 10_000}
    paper = npg_jax.simulate("paper", **keys)
    others = _measures(npg_jax.simulate(scenarios=random_markets(count, seed=2026), **keys))
    rows = [
        [name, *(f"{x:.1%}" for x in (*values.values, *others[name].quantile([0, 0.5, 1]).values))]
        for name, values in _measures(paper).items()
    ]
    _, covered, earlier, late = others.values()
    note = (
        f"Of {count} random markets, {int((covered >= 0.95).sum())} end with 95% coverage, "
        f"{int((late < 0.05).sum())} lose under 5%, and {int((late < earlier).sum())} improve."
    )
    header = ["", *paper["scenario"].values.tolist(), "random: lowest", "median", "highest"]
    console.print_table("OFUL over 10,000 rounds", note, header, rows, labels=1)


if __name__ == "__main__":
    cli.run(oful)
