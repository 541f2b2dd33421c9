"""`python -m experiments.feigning` measures whether a delay stops a retailer from feigning."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer
import xarray as xr
from jax import Array
from matplotlib.figure import Figure

import npg_jax
from experiments.common.scenarios import SCENARIO
from npg_jax import cli
from npg_jax.cli import console
from npg_jax.market import newsvendor
from npg_jax.report import style
from npg_jax.store.folder import write_files

SUPPLIERS = ["elimination", "bisection"]
DISCOUNTS = [0.98, 0.99, 0.997, 0.999]
HORIZON = 10_000
GRID: dict[str, list[float]] = {
    "delay": [1, 3, 10, 30, 100, 300, 1000, 3000],
    "patience": [0, 8, 16, 32, 48, 64, 100, 150, 250, 400, 700, 1300, 3200],
    "reserve": [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2],
}


def _discounted_profit(discount: float, round: npg_jax.Round) -> Array:
    """Return the retailer's expected profit, which is less noisy than the profit that he drew."""
    market = round.market
    profit = newsvendor.expected_profit(market.model, market.curve, *round.trade[:3])
    return discount ** round.number.astype(float) * profit


def measure(grid: dict[str, list[float]], trials: int) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the retailer's best gain and the supplier's regret, by supplier and delay.

    The gain, for each discount factor, is in percent of his discounted profit when he is honest.
    The regret is that against an honest retailer, in percent of her equilibrium profits.
    """
    metrics = {
        str(discount): npg_jax.Metric(partial(_discounted_profit, discount), cumulative=True)
        for discount in DISCOUNTS
    }
    results = npg_jax.simulate(
        scenarios=[SCENARIO],
        policies=[
            {"name": x, "follower": "feigning", "informed_follower": True} for x in SUPPLIERS
        ],
        grid=grid,
        metrics=["leader_profit", "leader_loss"],
        extra_metrics=metrics,
        horizon=HORIZON,
        trials=trials,
        quantile_trials=0,
    )
    final = results.sel(scenario=SCENARIO["name"], statistic="mean", round=HORIZON)
    profits = final[list(metrics)].to_dataarray("discount")
    gain = profits.max(["patience", "reserve"]) / profits.sel(patience=0).isel(reserve=0) - 1
    return 100 * gain, 100 * final["leader_loss"].sel(patience=0).isel(reserve=0)


def _figure(gain: xr.DataArray, loss: xr.DataArray) -> bytes:
    with style.figure_style():
        figure = Figure(figsize=(style.WIDTH, 4.6))
        columns = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=(3, 2)).T
        for (upper, lower), supplier in zip(columns, SUPPLIERS, strict=True):
            lines = [
                upper.plot(gain["delay"], curve, marker=".", **style.line(index))[0]
                for index, curve in enumerate(gain.sel(policy=supplier))
            ]
            lower.plot(loss["delay"], loss.sel(policy=supplier), marker=".", color=style.BLACK)
            upper.set_title(supplier)
            lower.set(xlabel="The supplier's delay, in rounds")
            style.logarithmic(lower, "x")
        columns[0, 0].set_ylabel("Retailer's best discounted gain, %")
        columns[0, 1].set(ylabel="Supplier's regret if he\nis honest, % of G*", ylim=(0, None))
        style.legend(figure, lines, [f"γ = {discount}" for discount in DISCOUNTS])
        return style.render(figure, ["png"], dpi=150)["png"]


def feigning(
    trials: Annotated[int, typer.Option(min=2, help="For each strategy and delay.")] = 64,
    out: Annotated[Path, typer.Option(help="The figure's folder.")] = Path("results/delays"),
) -> None:
    """Draw what a retailer gains by his best patience and reserve, and what a delay costs."""
    write_files(out, {}, console.warn)  # A bad folder is refused before the work is done.
    gain, loss = measure(GRID, trials)
    rows = [
        [
            supplier,
            f"{delay:,}",
            *(f"{x:.1f}%" for x in gain.sel(policy=supplier, delay=delay).values),
            f"{loss.sel(policy=supplier, delay=delay).item():.1f}%",
        ]
        for supplier in SUPPLIERS
        for delay in gain["delay"].values
    ]
    header = ["supplier", "delay", *(f"gain at γ = {x}" for x in DISCOUNTS), "her regret"]
    console.print_table("Feigning against a delay", "", header, rows, labels=2)
    write_files(out, {"feigning.png": _figure(gain, loss)}, console.warn)
    console.note(f"Wrote {out / 'feigning.png'}")


if __name__ == "__main__":
    cli.run(feigning)
