"""`python -m experiments.collusion` reproduces Calvano et al. (2020), and then adds a supplier."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
import typer
import xarray as xr

import npg_jax
from npg_jax import cli
from npg_jax.cli import console
from npg_jax.errors import InputError, suggest

_LINE: dict[str, Any] = {"theta0": 73, "theta1": 7, "sigma": 3.2, "retailers": 2, "substitution": 2}
_Q_LEARNERS = {"name": "lnpg", "follower": "q_learning"}
_OF_CALVANO = _Q_LEARNERS | {"leader": "constant", "posted_price": 1, "opening": "none"}
_CASES: dict[str, tuple[int, int, dict[str, float], str]] = {
    "two retailers": (2, 2_000_000, {"beta": 4e-6}, "0.849"),
    "three retailers": (3, 3_000_000, {"beta": 4e-6}, "0.643"),
    "no memory": (2, 20_000, {"beta": 0.001, "memory": 0, "discount": 0, "alpha": 0.25}, "0.185"),
    "no memory, patient": (2, 2_000_000, {"beta": 4e-6, "memory": 0}, ""),
}
"""The retailers, the rounds, the options and the published profit gain of each case."""
_PUBLISHED_RESPONSE = {
    "deviator_price": [1.791, 1.611, 1.566, 1.574, 1.638, 1.694],
    "rival_price": [1.791, 1.791, 1.555, 1.586, 1.635, 1.696],
}
_BEFORE_END = 20  # The deviation comes so many rounds before the end.
_WINDOW = 12  # The rounds before the deviation in which a cycle is looked for.


@dataclass(frozen=True)
class Size:
    """How large the study is, and where its results go."""

    trials: int
    hurry: int
    """The factor by which Q-learners play fewer rounds, and stop exploring sooner."""
    out: Path

    def q_learning(self, rounds: int, beta: float) -> tuple[int, dict[str, float]]:
        """Return a horizon, and the options that depend on it."""
        horizon = max(rounds // self.hurry, 100)
        return horizon, {"beta": beta * rounds / horizon, "deviate_at": horizon - _BEFORE_END}


def _text(statistics: xr.DataArray, digits: int = 3) -> str:
    mean, error = statistics.sel(statistic=["mean", "stderr"]).values
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


def _punishment(cell: xr.Dataset, at: int) -> str:
    """Write the change in the rivals' mean price in the round after a deviation."""
    before, after = cell["rival_price"].sel(statistic="mean", round=[at - 1, at + 1]).values
    return f"{after / before - 1:+.1%}"


def _moments_of_prices(end: int) -> dict[str, npg_jax.Metric]:
    """Return sums over the `_WINDOW` rounds before round `end`, which tell short cycles apart."""

    def summed(power: int, sign: int) -> npg_jax.Metric:
        def term(round: npg_jax.Round) -> Any:
            first, second = (trade.retail_price for trade in round.retailers)
            # The prices are 0.039 apart, so no two pairs of them give the same whole number.
            pair = jnp.round(30 * (first - 1.7)) + 20 * jnp.round(30 * (second - 1.7))
            is_counted = (round.number < end) & (round.number >= end - _WINDOW)
            return jnp.where(is_counted, pair**power * jnp.where(round.number % 2, sign, 1.0), 0.0)

        return npg_jax.Metric(term, cumulative=True)

    return {"plain": summed(1, 1), "squared": summed(2, 1), "alternating": summed(1, -1)}


def _cycles(cell: xr.Dataset) -> list[float]:
    """Return the shares of trials that end in constant prices, a cycle of two, and anything else.

    In a cycle of two, the part of the prices that alternates is all of their variance.
    """
    plain, squared, alternating = (
        cell[f"final_{x}"].values.astype(float) for x in _moments_of_prices(0)
    )
    variance = _WINDOW * squared - plain**2
    is_constant, is_short = variance == 0, variance == alternating**2
    return [is_constant.mean(), (is_short & ~is_constant).mean(), (~is_short).mean()]


def published(size: Size) -> None:
    """Print the profit gains, the cycles and the response to a deviation, beside the paper's."""
    rows, cells = [], {}
    for case, (retailers, rounds, options, gain) in _CASES.items():
        horizon, timing = size.q_learning(rounds, options["beta"])
        at = horizon - _BEFORE_END
        keys: dict[str, Any] = {"scenarios.calvano.retailers": retailers}
        if case == "two retailers":
            keys |= {"extra_metrics": _moments_of_prices(at), "save_trials": True}
        policy = _OF_CALVANO | options | timing | {"label": "q_learning"}
        cells[case] = cell = npg_jax.simulate(
            "calvano",
            policies=[policy],
            horizon=horizon,
            trials=size.trials,
            out=size.out / case,
            **keys,
        ).squeeze()
        rows.append(
            [case, _text(cell["profit_gain"].sel(round=at - 1)), gain, _punishment(cell, at)]
        )
    header = ["", "profit gain", "published", "rivals' price after a deviation"]
    console.print_table("Calvano et al.'s market", "", header, rows, labels=1)

    cell = cells["two retailers"]
    first = int(cell["round"][-1]) - _BEFORE_END - 1
    rows = []
    for metric, prices in _PUBLISHED_RESPONSE.items():
        found = cell[metric].sel(statistic="mean", round=first + np.arange(6)).values
        rows += [[metric, *(f"{x:.3f}" for x in found)], ["published", *map(str, prices)]]
    console.print_table("A deviation in round 1", "", ["", *"012345"], rows, labels=1)
    rows = [
        ["here", *(f"{x:.1%}" for x in _cycles(cell))],
        ["published", "64.3%", "23.8%", "11.9%"],
    ]
    header = ["", "constant prices", "a cycle of two", "longer"]
    console.print_table("How trials end", "", header, rows, labels=1)


def experimenting(size: Size) -> None:
    """Print how the accidental cartel gives way to price noise, and what each firm then earns."""
    noises = [0, 0.01, 0.02, 0.05, 0.1, 0.2]
    results = npg_jax.simulate(
        scenarios=[{"name": "duopoly", "kappa": 1, **_LINE}],
        policies=[{"name": "lnpg", "label": x, "rivals": x} for x in ("ignore", "compete")],
        grid={"price_noise": noises},
        metrics=["profit_gain", "retail_price", "leader_profit", "follower_profit"],
        trials=size.trials,
        horizon=10_000,
        warmup=9000,
        out=size.out / "experimenting",
    ).squeeze()
    rows = []
    for policy, noise in [*(("ignore", x) for x in noises), ("compete", 0)]:
        cell = results.sel(policy=policy, price_noise=noise)
        gains = (_text(cell["profit_gain"].sel(round=t), 2) for t in (100, 1000, 10_000))
        profits = (
            _text(cell[f"{x}_profit"].isel(round=-1) / 1000, 1) for x in ("leader", "follower")
        )
        rows.append([policy, f"{noise:g}", *gains, *profits])
    header = [
        "rivals",
        "price_noise",
        "gain at 100",
        "at 1,000",
        "at 10,000",
        "supplier",
        "retailers",
    ]
    note = "Profits are for one of the last 1,000 rounds."
    console.print_table("Retailers who run LNPG", note, header, rows, labels=2)


def suppliers(size: Size) -> None:
    """Print how far Q-learners collude under each of several suppliers, and what she earns."""
    horizon, timing = size.q_learning(1_000_000, beta=1e-5)
    at, markets = horizon - _BEFORE_END, {"no noise": _LINE | {"sigma": 0}, "noise": _LINE}
    nash = {name: npg_jax.equilibrium(**x)["riskless"] for name, x in markets.items()}
    leaders: dict[str, dict[str, Any]] = {
        "constant": {"posted_price": 4.5},
        "lnpg": {},
        "gradient": {},
        "ucb_viable": {"arms": 20},
    }
    results = npg_jax.simulate(
        scenarios=[{"name": name, "kappa": 1, **market} for name, market in markets.items()],
        policies=[_Q_LEARNERS | timing | {"label": x, "leader": x} | y for x, y in leaders.items()],
        metrics=["profit_gain", "wholesale_price", "leader_profit", "follower_profit"],
        trials=max(size.trials // 4, 2),
        horizon=horizon,
        warmup=horizon - horizon // 20,
        out=size.out / "suppliers",
    )
    rows = []
    for market in markets:
        for leader in leaders:
            cell = results.sel(scenario=market, policy=leader)
            before, last = cell.sel(round=at - 1), cell.isel(round=-1)
            profits = (
                _text(last[f"{x}_profit"] / (horizon // 20), 1) for x in ("leader", "follower")
            )
            gain, price = (_text(before[x], 2) for x in ("profit_gain", "wholesale_price"))
            rows.append([market, leader, gain, _punishment(cell, at), price, *profits])
        best = [nash[market][x] for x in ("wholesale_price", "leader_profit", "follower_profit")]
        rows.append([market, "Nash equilibrium", "0", "", *(f"{x:.2f}" for x in best)])
    header = [
        "market",
        "supplier",
        "profit gain",
        "punishment",
        "wholesale price",
        "supplier",
        "retailers",
    ]
    note = "Profits are for one round of the last twentieth."
    console.print_table("Q-learners under each supplier", note, header, rows, labels=2)


_PARTS = {part.__name__: part for part in (published, experimenting, suppliers)}


def collusion(
    parts: Annotated[
        list[str] | None, typer.Argument(metavar="PART", help=f"Any of {', '.join(_PARTS)}.")
    ] = None,
    trials: Annotated[int, typer.Option(min=2, help="In each cell.")] = 1000,
    hurry: Annotated[
        int, typer.Option(min=1, help="Q-learners play this many times fewer rounds.")
    ] = 1,
    out: Annotated[Path, typer.Option(help="The results' folder.")] = Path("results/collusion"),
) -> None:
    """Print the published figures beside ours, and then what a supplier changes."""
    for part in parts or ():
        if part not in _PARTS:
            raise InputError(f"There is no part {part!r}. {suggest(part, _PARTS)}")
    for part in parts or _PARTS:
        _PARTS[part](Size(trials, hurry, out))


if __name__ == "__main__":
    cli.run(collusion)
