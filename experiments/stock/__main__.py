"""`python -m experiments.stock` measures who gains when goods keep, and which suppliers suffer."""

import json
from pathlib import Path
from typing import Annotated

import typer
import xarray as xr

import npg_jax
from npg_jax import cli
from npg_jax.cli import console

_CONFIG = Path(__file__).with_name("study.yaml")
_PROFITS = ("leader_profit", "follower_profit")
_SUPPLIERS = [
    *("lnpg", "ucb", "ucb_viable", "etc", "piyavskii", "gradient"),
    *("elimination", "bisection", "ucb_cover"),
]
_RETAILERS: dict[str, tuple[float, dict[str, str]]] = {
    "perishable": (0, {}),
    "durable": (1, {}),
    "he buys ahead": (1, {"follower": "buy_ahead.py:follower"}),
}
"""The share that carries over, and any retailer in place of the built-in one, by a short name."""


def _last_round(results: xr.Dataset) -> xr.Dataset:
    """Return the last round's statistics, with each total profit divided by its rounds."""
    final = results.isel(round=-1, scenario=0)
    rounds = final["round"].item() - json.loads(results.attrs["config"])["warmup"]
    return final.assign({name: final[name] / rounds for name in _PROFITS})


def _text(statistics: xr.DataArray) -> str:
    mean, error = statistics.sel(statistic=["mean", "stderr"]).values
    return f"{mean:.2f} ± {error:.2f}"


def who_gains(trials: int, out: Path) -> None:
    """Sweep the share that carries over, and print what each firm earns in a round."""
    shares = [0, 0.25, 0.5, 0.75, 0.9, 1]
    results = npg_jax.simulate(_CONFIG, grid={"carryover": shares}, trials=trials, out=out)
    final, columns = _last_round(results), ["wholesale_price", *_PROFITS, "efficiency"]
    rows = [
        [
            policy,
            f"{share:g}",
            *(_text(final[x].sel(policy=policy, carryover=share)) for x in columns),
        ]
        for policy in final["policy"].values
        for share in shares
    ]
    header = ["policy", "carryover", *columns]
    console.print_table("Who gains when goods keep", "", header, rows, labels=2)


def suppliers(trials: int, out: Path) -> None:
    """Let each supplier meet goods that perish, goods that keep, and a retailer who buys ahead."""
    finals = []
    for case, (share, part) in _RETAILERS.items():
        policies = [{"name": name, "base": name, **part} for name in _SUPPLIERS]
        results = npg_jax.simulate(
            _CONFIG, policies=policies, grid={"carryover": share}, trials=trials, out=out / case
        )
        finals.append(_last_round(results).squeeze())
    for metric in (*_PROFITS, "wholesale_price"):
        rows = [[x, *(_text(final[metric].sel(policy=x)) for final in finals)] for x in _SUPPLIERS]
        console.print_table(metric, "", ["supplier", *_RETAILERS], rows, labels=1)


def stock(
    trials: Annotated[int, typer.Option(min=2, help="In each cell.")] = 200,
    out: Annotated[Path, typer.Option(help="The results' folder.")] = Path("results/keeping"),
) -> None:
    """Print who gains when goods keep, and how each supplier fares. The sweeps draw figures too."""
    who_gains(trials, out / "shares")
    suppliers(trials, out)


if __name__ == "__main__":
    cli.run(stock)
