"""`python -m experiments.tournament` ranks twelve policies by each player's regret."""

from pathlib import Path
from typing import Annotated

import typer

import npg_jax
from npg_jax import cli


def tournament(
    out: Annotated[Path, typer.Option(help="The results' folder.")] = Path("results/tournament"),
) -> None:
    """Play the preset `tournament`, draw its figures, and print both rankings as Markdown."""
    results = npg_jax.simulate("tournament", out=out, progress=True)
    for regret in ("leader_regret", "follower_regret"):
        print(npg_jax.table(results, regret, "markdown"))
    finals = results.drop_sel(policy="oracle", errors="ignore").isel(round=-1)
    npg_jax.plot(finals, "leader_regret", log=True).savefig(out / "tournament.png", dpi=130)


if __name__ == "__main__":
    cli.run(tournament)
