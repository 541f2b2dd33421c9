"""`python -m experiments.censoring` measures the leader's extra regret when only sales are seen."""

from typing import Annotated, Any

import numpy as np
import typer

import npg_jax
from npg_jax import cli
from npg_jax.cli import console

_MARKETS = {  # θ0, θ1, σ, κ and any cost.
    "fig5": (18, 7, 3.2, 3),
    "fig8a": (73, 7, 3.2, 1),
    "fig8c": (40, 5, 5.8, 0.05),
    "noisy": (30, 1, 8, 0.2),
    "thousands": (5000, 250, 300, 30),
    "cheap": (12, 12, 1, 1),
    "tiny": (0.02, 0.004, 0.002, 0.0005),
    "a million": (1e6, 5e5, 3e4, 1e4),
    "noisy, costly": (30, 1, 4, 0.2, 10),
    "costly": (73, 7, 3.2, 1, 6),
    "very costly": (73, 7, 3.2, 1, 8),
}
_POLICIES = ["lnpg", "greedy"]


def regrets(
    markets: dict[str, dict[str, Any]], policies: list[Any], trials: int, **information: Any
) -> np.ndarray:
    """Return the leader's regret at round 10³ and its rise to 10⁴, each by policy and market."""
    results = npg_jax.simulate(
        scenarios=[{"name": name, **market, **information} for name, market in markets.items()],
        policies=policies,
        trials=trials,
        horizon=10_000,
        metrics=["leader_regret"],
        quantile_trials=0,
    )
    early, total = results["leader_regret"].sel(statistic="mean", round=[1000, 10_000]).T.values
    return np.array([early, total - early])


def censoring(trials: Annotated[int, typer.Option(min=2, help="In each market.")] = 4096) -> None:
    """Print the leader's regret with only sales, over that with demand seen.

    One lost trial in a thousand can double a mean, so fewer trials mislead.
    """
    keys = ("theta0", "theta1", "sigma", "kappa", "cost")
    markets = {name: dict(zip(keys, values, strict=False)) for name, values in _MARKETS.items()}
    seen = regrets(markets, _POLICIES, trials)
    sales = [
        regrets(markets, _POLICIES, trials, observe="sales", sigma_known=k) for k in (True, False)
    ]
    ratios = np.reshape(sales / seen, (4, len(_POLICIES), -1))
    rows = [
        [name, policy, *(f"{ratio:.2f}" for ratio in ratios[:, at, index])]
        for index, name in enumerate(markets)
        for at, policy in enumerate(_POLICIES)
    ]
    header = ["", "", "σ known: at 10³", "added to 10⁴", "σ unknown: at 10³", "added to 10⁴"]
    console.print_table("Only sales, over demand seen", "", header, rows, labels=2)


if __name__ == "__main__":
    cli.run(censoring)
