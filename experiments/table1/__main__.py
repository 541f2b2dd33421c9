"""`python -m experiments.table1` measures the regret of the algorithms in the paper's Table 1."""

from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
import typer
from jax import Array
from scipy import stats

import npg_jax
from npg_jax import cli
from npg_jax.cli import console
from npg_jax.config.planning import plan
from npg_jax.config.schema import load

BOUNDS = {
    "fig8a": {
        "lnpg": "√(T log T)",
        "ucb_cover": "εT + √(NT)",
        "bisection": "log T",
        "elimination": "√(T log T)",
        "gradient": "T^(3/4)",
    },
    "fixed_price": {"etc_informed": "√T", "etc_learning": "T^(2/3)", "piyavskii": "log T"},
}
"""For each scenario of the preset `table1`, the policies that are judged there and their bounds."""


def _after_opening(round: npg_jax.Round) -> Array:
    gap = round.benchmark.leader_gap(round.trade.wholesale_price)
    return jnp.where(round.is_opening, 0.0, jnp.maximum(gap, 0.0))


_METRICS = {"after_opening": npg_jax.Metric(_after_opening, cumulative=True)}


def tuned(policy: dict[str, Any], horizon: int) -> dict[str, Any]:
    """Return the entry with Cesa-Bianchi et al.'s settings for a horizon, if it is their `etc`."""
    root, cube_root = round(horizon**0.5), round(horizon ** (1 / 3))
    settings = {
        "etc_informed": {"arms": root},
        "etc_learning": {"arms": cube_root, "pulls": cube_root},
    }
    return policy | settings.get(policy["label"], {})


def regrets(scenario: str, horizons: list[int], trials: int) -> np.ndarray:
    """Return the supplier's mean regret by policy and horizon: in all, and after the opening."""
    preset = plan(load("table1")).resolved
    by_label = {policy["label"]: policy for policy in preset["policies"]}
    found = []
    for horizon in horizons:
        results = npg_jax.simulate(
            "table1",
            scenarios=[x for x in preset["scenarios"] if x["name"] == scenario],
            policies=[tuned(by_label[label], horizon) for label in BOUNDS[scenario]],
            metrics=["leader_regret"],
            extra_metrics=_METRICS,
            horizon=horizon,
            trials=trials,
        )
        final = results.sel(scenario=scenario, statistic="mean", round=horizon)
        found.append([final["leader_regret"].values, final["after_opening"].values])
    return np.transpose(found, (1, 2, 0))


def exponent(horizons: list[int], regret: np.ndarray) -> tuple[float, float]:
    """Return the slope of regret against the horizon on log axes, and half of its 95% interval."""
    line = stats.linregress(np.log(horizons), np.log(regret))
    return line.slope, line.stderr * stats.t.ppf(0.975, len(horizons) - 2)


def table1(
    trials: Annotated[int, typer.Option(min=2, help="For each policy and horizon.")] = 256,
    longest: Annotated[int, typer.Option(min=2000, help="The last of seven horizons.")] = 100_000,
) -> None:
    """Play each algorithm at seven horizons from 1,000, and fit the growth of its regret."""
    horizons = np.geomspace(1000, longest, 7).round().astype(int).tolist()
    rows = []
    for scenario, bounds in BOUNDS.items():
        totals, learning = regrets(scenario, horizons, trials)
        for (label, bound), total, after in zip(bounds.items(), totals, learning, strict=True):
            growth = "{:.2f} ± {:.2f}".format(*exponent(horizons, after))
            rows.append([scenario, label, bound, growth, f"{total[0]:,.0f}", f"{total[-1]:,.0f}"])
    header = ["market", "policy", "bound", "exponent", "at 1,000", f"at {longest:,}"]
    note = "The exponent leaves out the opening, and has a 95% interval."
    console.print_table("The supplier's regret", note, header, rows, labels=3)


if __name__ == "__main__":
    cli.run(table1)
