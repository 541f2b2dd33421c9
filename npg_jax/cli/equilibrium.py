"""`npg equilibrium`: solving one market, with no learning. It does not import JAX."""

import json
from typing import Annotated, Any

import typer

from npg_jax.cli import arguments, console
from npg_jax.report.wording import number


def equilibrium(
    theta0: Annotated[float, typer.Option(help="Demand at price zero (its log, if exponential).")],
    theta1: Annotated[float, typer.Option(help="Demand (or log demand) lost per unit of price.")],
    sigma: Annotated[float, typer.Option(help="Standard deviation of the noise.")],
    demand: Annotated[
        str, typer.Option(metavar="linear|exponential|logit|FILE.py:NAME", help="The demand model.")
    ] = "linear",
    midpoint: Annotated[
        float | None, typer.Option(help="The price at which logit demand has halved.")
    ] = None,
    price_max: Annotated[
        float | None, typer.Option(help="The highest price, for a curve that has not ended by 50.")
    ] = None,
    cost: arguments.Cost = 0.0,
    salvage: arguments.Salvage = 0.0,
    as_json: arguments.Json = False,
) -> None:
    """Solve a market's equilibria under perfect information."""
    from npg_jax.config import markets

    keys = {"midpoint": midpoint, "price_max": price_max, "cost": cost, "salvage": salvage}
    given = {key: value for key, value in keys.items() if value is not None}
    solved = markets.equilibrium(theta0, theta1, sigma, demand, **given)
    if as_json:
        print(json.dumps(solved, indent=2))
    else:
        show(solved)


def show(solved: dict[str, Any]) -> None:
    """Print the result of `npg_jax.equilibrium` as a table."""
    rules = ("riskless", "exact")
    rows = [
        [key.replace("_", " "), *(number(solved[rule][key], 6) for rule in rules)]
        for key in solved["riskless"]
    ]
    rows.append(["channel efficiency", *(f"{solved['channel_efficiency'][r]:.1%}" for r in rules)])
    notes = {
        "integrated_profit": "a single firm's profit, which efficiency is measured against",
        "epsilon_B": "the most that the riskless rule costs the follower in a round",
        "epsilon_hat": "what the leader loses a round by mistaking an exact follower for riskless",
    }
    console.print_table(
        f"Stackelberg equilibria (choke price {number(solved['choke_price'], 6)})",
        "\n".join(f"{key} = {number(solved[key], 6)}: {text}" for key, text in notes.items()),
        ["", "riskless follower", "exact follower"],
        rows,
        labels=1,
    )
