"""`python -m experiments.contracts` measures whether a contract helps while demand is learnt."""

from pathlib import Path
from typing import Annotated

import typer

import npg_jax
from npg_jax import cli


def contracts(
    trials: Annotated[int, typer.Option(min=2, help="For each share.")] = 20_000,
    out: Annotated[Path, typer.Option(help="The results' folder.")] = Path("results/shares"),
) -> None:
    """Sweep the share of each contract, draw every total against it, and rank the shares."""
    for key in ("buyback", "revenue_share"):
        grid = {key: {"from": 0, "to": 0.9, "points": 10}}
        config = Path(__file__).with_name("study.yaml")
        results = npg_jax.simulate(config, grid=grid, trials=trials, out=out / key)
        print(npg_jax.table(results, "efficiency", across=key))


if __name__ == "__main__":
    cli.run(contracts)
