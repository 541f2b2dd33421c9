"""`python -m experiments.markets` compares cvp with LNPG in the paper's markets and random ones."""

from typing import Annotated, Any

import numpy as np
import typer
import xarray as xr

import npg_jax
from experiments.common.scenarios import random_markets
from npg_jax import cli
from npg_jax.cli import console

_SETTINGS: dict[str, Any] = {"horizon": 100_000, "grid_points": 50_001, "save_trials": True}
_TARGETS = {
    "leader, 10³": 0.5,
    "leader, 10⁵": 0.5,
    "follower, 10³": 1.15,
    "follower, 10⁵": 1.15,
    "growth": 4.5,
}
_COSTLY = 0.05
"""A trial is costly if it costs the leader this share of her equilibrium profit in all."""


def ratios(results: xr.Dataset) -> np.ndarray:
    """Return cvp's ratios, with a row for each of `_TARGETS` and a column for each market."""
    mean = results.sel(statistic="mean")
    ours, theirs = mean.sel(policy="cvp"), mean.sel(policy="lnpg")
    added = ours["leader_regret"].sel(round=[10**3, 10**4, 10**5]).diff("round").values
    against = [
        (ours[regret] / theirs[regret]).sel(round=t).values
        for regret in ("leader_regret", "follower_regret")
        for t in (10**3, 10**5)
    ]
    return np.array([*against, added[:, 1] / added[:, 0]])


def _paper(trials: int) -> None:
    steps = ["lnpg", "greedy", {"name": "cvp", "label": "undithered", "dither": 0}, "cvp"]
    results = npg_jax.simulate("paper", policies=steps, trials=trials, **_SETTINGS)
    names = results["scenario"].values.tolist()
    rows = [
        [name, str(target), *(f"{ratio:.2f}" for ratio in found)]
        for (name, target), found in zip(_TARGETS.items(), ratios(results), strict=True)
    ]
    console.print_table("cvp over LNPG", "", ["", "at most", *names], rows, labels=1)
    rows = []
    for t in (10**3, 10**5):
        regret = results["leader_regret"].sel(statistic="mean", round=t).values
        shares = np.diff(regret) / (regret[:, -1:] - regret[:, :1])
        for step, share in zip(("no optimism", "opening", "dither"), shares.T, strict=True):
            rows.append([f"{step}, round {t:,}", *(f"{part:.0%}" for part in share)])
    console.print_table("\nShare of the leader's gain", "", ["", *names], rows, labels=1)


def _random(count: int, seed: int, trials: int) -> None:
    scenarios = random_markets(count, seed)
    results = npg_jax.simulate(
        scenarios=scenarios, policies=["lnpg", "cvp"], trials=trials, seed=seed, **_SETTINGS
    )
    found = ratios(results)
    met = found <= np.array(list(_TARGETS.values()))[:, None]
    choke, clarity = np.array(
        [[s["theta0"] / s[k] for s in scenarios] for k in ("theta1", "sigma")]
    )
    rows = [
        [
            name,
            *(f"{ratio:.2f}" for ratio in np.quantile(spread, [0, 0.1, 0.5, 0.9, 1])),
            str(meets.sum()),
            *("" if meets.all() else f"{np.median(x[~meets]):.2g}" for x in (choke, clarity)),
        ]
        for name, spread, meets in zip(_TARGETS, found, met, strict=True)
    ]
    stake = results["equilibrium_profit"] * _SETTINGS["horizon"]
    costly = (results["final_leader_regret"] > _COSTLY * stake).mean("trial")
    notes = [
        f"{met.all(0).sum()} markets meet all five. H and θ0/σ are medians over the misses.",
        *(
            f"With {share['policy'].item()}, {share.mean().item():.2%} of trials cost the leader "
            f"over {_COSTLY:.0%} of her profit, and {share.max().item():.1%} in the worst market."
            for share in costly.transpose("policy", ...)
        ),
    ]
    header = ["", "lowest", "10%", "median", "90%", "highest", "met in", "H", "θ0/σ"]
    console.print_table(f"\nIn {count} random markets", "\n".join(notes), header, rows, labels=1)


def markets(
    count: Annotated[int, typer.Option(min=1, help="Random markets.")] = 100,
    seed: Annotated[int, typer.Option(min=0, help="Of the markets and their noise.")] = 2026,
    trials: Annotated[int, typer.Option(min=2, help="In each. The paper's get four times.")] = 2000,
) -> None:
    """Measure cvp's regrets as ratios to LNPG's, out to 100,000 rounds."""
    _paper(4 * trials)
    _random(count, seed, trials)


if __name__ == "__main__":
    cli.run(markets)
