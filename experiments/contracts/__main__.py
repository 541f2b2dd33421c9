"""`python -m experiments.contracts` measures whether a contract helps while demand is learnt."""

from pathlib import Path
from typing import Annotated

import typer

import npg_jax
from experiments.contracts import menu
from npg_jax import cli

_MOST_MENU_TRIALS = 1000


def contracts(
    trials: Annotated[int, typer.Option(min=2, help="For each share.")] = 20_000,
    out: Annotated[Path, typer.Option(help="The results' folder.")] = Path("results/shares"),
) -> None:
    """Sweep and rank the shares of each contract, and then let the supplier choose a buy-back."""
    for key in ("buyback", "revenue_share"):
        grid = {key: {"from": 0, "to": 0.9, "points": 10}}
        config = Path(__file__).with_name("study.yaml")
        results = npg_jax.simulate(config, grid=grid, trials=trials, out=out / key)
        print(npg_jax.table(results, "efficiency", across=key))
    menu.how_soon(min(trials, _MOST_MENU_TRIALS), out / "menu")
    menu.what_it_earns(min(trials, _MOST_MENU_TRIALS), out / "menu under a prior")


if __name__ == "__main__":
    cli.run(contracts)
