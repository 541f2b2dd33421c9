"""`python -m experiments.noise` measures what each firm loses by a wrong idea of the noise."""

from pathlib import Path
from typing import Annotated

import typer

import npg_jax
from npg_jax import cli
from npg_jax.cli import console

_WRONG = ["normal", "scarf", "empirical"]
_COLUMNS = {
    "leader_profit": "The supplier's profit, less what she earns if the noise is known",
    "follower_profit": "The retailer's profit, less what he earns if the noise is known",
    "leader_regret": "The supplier's regret, less her regret if the noise is known",
    "follower_regret": "The retailer's regret, less his regret if the noise is known",
}


def noise(
    trials: Annotated[int, typer.Option(min=2, help="In each market.")] = 1000,
    out: Annotated[Path, typer.Option(help="The results' folder.")] = Path("results/assumptions"),
) -> None:
    """Play each assumption about the noise in each market, and compare it with the truth."""
    results = npg_jax.simulate(Path(__file__).with_name("study.yaml"), trials=trials, out=out)
    final = results[[*_COLUMNS]].isel(round=-1).sel(statistic="mean")
    for metric, title in _COLUMNS.items():
        profit = final[metric.replace("regret", "profit")].sel(policy="known", drop=True)
        change = (final[metric] - final[metric].sel(policy="known", drop=True)) / profit
        rows = [
            [name, *(f"{share:+.1%}" for share in shares)]
            for name, shares in zip(
                change["scenario"].values, change.sel(policy=_WRONG).values, strict=True
            )
        ]
        note = "As a share of that firm's profit if the noise is known.\n"
        console.print_table(title, note, ["", *_WRONG], rows, labels=1)


if __name__ == "__main__":
    cli.run(noise)
