"""How soon the supplier finds the best contract of a menu, and what choosing it earns her."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import npg_jax
from npg_jax.cli import console
from npg_jax.report.wording import with_error

_SHARES = [0, 0.4, 0.8, 0.95]
_MARKET = {"theta0": 40, "theta1": 5, "sigma": 5.8, "kappa": 0.05, "cost": 1, "price_max": 20}
_ROUNDS = [20, 50, 100, 1000, 10_000]


def how_soon(trials: int, out: Path) -> None:
    """Print the share of trials in which each supplier offers the best contract, by round."""
    market = _MARKET | {"buyback": {"menu": _SHARES}}
    best = npg_jax.equilibrium(**market)["riskless"]["buyback"]  # type: ignore[arg-type]
    is_best = npg_jax.Metric(lambda round: jnp.isclose(round.trade.terms.buyback, best))
    results = npg_jax.simulate(
        scenarios=[{"name": "menu", **market}],
        policies=["lnpg", "cvp", "ucb", "elimination"],
        metrics=["leader_loss"],
        extra_metrics={"is_best": is_best},
        trials=trials,
        horizon=_ROUNDS[-1],
        quantile_trials=0,
        out=out,
    ).sel(scenario="menu", statistic="mean")
    rows = [
        [
            policy,
            *(f"{x:.0%}" for x in results["is_best"].sel(policy=policy, round=_ROUNDS).values),
            f"{results['leader_loss'].sel(policy=policy, round=_ROUNDS[-1]).item():.1%}",
        ]
        for policy in results["policy"].values
    ]
    header = ["", *(f"round {t:,}" for t in _ROUNDS), "her loss"]
    console.print_table(f"Trials that offer the best buy-back, {best:g}", "", header, rows, 1)


def what_it_earns(trials: int, out: Path) -> None:
    """Print what the menu earns her over each fixed buy-back, in markets that she does not know."""
    market, shares = _MARKET | {"cost": 3, "theta0": {"uniform": [32, 60]}}, [0, 0.2, 0.4, 0.6, 0.8]
    contracts = {"menu": {"menu": shares}} | {f"{share:g}": share for share in shares}
    profits = npg_jax.simulate(
        scenarios=[{"name": name, **market, "buyback": x} for name, x in contracts.items()],
        policies=["oracle", "lnpg"],
        metrics=["leader_profit"],
        trials=trials,
        horizon=1000,
        warmup=100,
        save_trials=True,
        out=out,
    )["final_leader_profit"].astype(float)
    # Each trial meets the same market and the same noise under every contract.
    gains = 100 * (profits.sel(scenario="menu") - profits) / profits.mean("trial")
    rows = [
        [
            name,
            *(
                with_error(x.mean(), x.std() / np.sqrt(trials))
                for x in gains.sel(scenario=name).transpose("policy", "trial").values
            ),
        ]
        for name in [*contracts][1:]
    ]
    header = ["fixed buy-back", *profits["policy"].values]
    console.print_table("The menu's gain over a fixed contract, in percent", "", header, rows, 1)
