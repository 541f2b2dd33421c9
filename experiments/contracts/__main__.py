"""`python -m experiments.contracts` measures whether a contract helps while demand is learnt."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from matplotlib.figure import Figure

import npg_jax
from npg_jax import cli
from npg_jax.cli import console
from npg_jax.report import style
from npg_jax.store.folder import write_files

MARKET: dict[str, Any] = {"theta0": 40, "theta1": 5, "sigma": 5.8, "cost": 1}
CONTRACTS = {"buyback": "Buy-back", "revenue_share": "Revenue sharing"}
SHARES = [share / 10 for share in range(10)]
HORIZONS = (100, 1000)
_LINES = ["Perfect information", *(f"LNPG, first {rounds:,} rounds" for rounds in HORIZONS)]
_PROFITS = {
    "supplier": npg_jax.Metric(lambda round: round.trade.leader_reward, cumulative=True),
    "retailer": npg_jax.Metric(lambda round: round.trade.follower_reward, cumulative=True),
}


def outcomes(key: str, trials: int) -> np.ndarray:
    """Return both profits a round and the efficiency in percent, by outcome, line and share."""
    markets: list[dict[str, Any]] = [MARKET | {key: share} for share in SHARES]
    solved = [npg_jax.equilibrium(**market) for market in markets]
    known = [[x["riskless"][f"{firm}_profit"] for x in solved] for firm in ("leader", "follower")]
    results = npg_jax.simulate(
        scenarios=[{"name": key, "kappa": 0.05, **MARKET}],
        policies=["lnpg"],
        grid={key: SHARES},
        extra_metrics=_PROFITS,
        trials=trials,
        horizon=HORIZONS[-1],
    )
    totals = results[list(_PROFITS)].sel(statistic="mean", round=list(HORIZONS)).squeeze()
    learnt = (totals / totals["round"]).to_dataarray("firm").transpose("firm", "round", key)
    profits = np.concatenate([np.array(known)[:, None], learnt], axis=1)
    return np.array([*profits, 100 * profits.sum(0) / solved[0]["integrated_profit"]])


def _figure(found: dict[str, np.ndarray]) -> bytes:
    titles = ["Supplier's profit a round", "Retailer's profit a round", "Chain's efficiency, %"]
    with style.figure_style():
        figure = Figure(figsize=(style.WIDTH, 4.6))
        rows = figure.subplots(2, 3, sharey="col")
        for panels, (key, by_outcome) in zip(rows, found.items(), strict=True):
            for axes, title, curves in zip(panels, titles, by_outcome, strict=True):
                lines = [axes.plot(SHARES, y, **style.line(i))[0] for i, y in enumerate(curves)]
                axes.set(title=title, xlabel=key)
            panels[0].set_ylabel(CONTRACTS[key])
        style.legend(figure, lines, _LINES)
        return style.render(figure, ["png"], dpi=150)["png"]


def contracts(
    trials: Annotated[int, typer.Option(min=2, help="For each share.")] = 20_000,
    out: Annotated[Path, typer.Option(help="The figure's folder.")] = Path("results/shares"),
) -> None:
    """Draw each firm's profit and the chain's efficiency against a contract's share."""
    write_files(out, {}, console.warn)  # A bad folder is refused before the work is done.
    found = {key: outcomes(key, trials) for key in CONTRACTS}
    rows = [
        [key, f"{share:g}", *("{:.1f} / {:.1f} / {:.1f}%".format(*x) for x in each[:, :, i].T)]
        for key, each in found.items()
        for i, share in enumerate(SHARES)
    ]
    title = "Supplier's profit / retailer's profit / efficiency"
    console.print_table(title, "", ["", "share", *_LINES], rows, labels=2)
    write_files(out, {"contracts.png": _figure(found)}, console.warn)
    console.note(f"Wrote {out / 'contracts.png'}")


if __name__ == "__main__":
    cli.run(contracts)
