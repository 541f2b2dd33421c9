"""`npg equilibrium`: solving one market, with no learning. Only a user's curve needs JAX."""

import json
from typing import Annotated, Any

import typer

from npg_jax.cli import arguments, console
from npg_jax.market.scenario import choke_price_name
from npg_jax.report.wording import number


def equilibrium(
    theta0: Annotated[float, typer.Option(help="Demand at price zero (its log, if exponential).")],
    theta1: Annotated[float, typer.Option(help="Demand (or log demand) lost per unit of price.")],
    sigma: Annotated[
        float | None, typer.Option(help="Standard deviation of the noise. Counts have none.")
    ] = None,
    noise: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|MAPPING", help="The noise, as in poisson or '{kind: t, df: 5}'."
        ),
    ] = None,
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
    buyback: Annotated[
        str | None,
        typer.Option(
            metavar="SHARE|MENU",
            help="The share of his loss on a leftover that the retailer gets back, "
            "or a menu as in '{menu: [0, 0.4]}'.",
        ),
    ] = None,
    revenue_share: Annotated[
        str | None,
        typer.Option(
            metavar="SHARE|MENU",
            help="The share of the retailer's revenue that the supplier takes.",
        ),
    ] = None,
    shortage: Annotated[
        float | None, typer.Option(help="The retailer's penalty for a unit of unmet demand.")
    ] = None,
    fixed_price: Annotated[
        float | None, typer.Option(help="The retail price, if the retailer cannot choose it.")
    ] = None,
    carryover: arguments.Carryover = None,
    holding: arguments.Holding = None,
    risk: Annotated[
        float | None,
        typer.Option(help="The share of worst outcomes that a cautious retailer orders for."),
    ] = None,
    retailers: Annotated[
        int | None, typer.Option(help="The number of competing retailers, from 1 to 8.")
    ] = None,
    substitution: Annotated[
        float | None,
        typer.Option(help="How readily customers switch retailers under linear demand."),
    ] = None,
    as_json: arguments.Json = False,
) -> None:
    """Solve a market's equilibria under perfect information."""
    from npg_jax.config import documents, markets, values

    if values.is_code(demand):
        from npg_jax.engine.devices import keep_to_cpu

        keep_to_cpu()

    keys = {"midpoint": midpoint, "price_max": price_max, "cost": cost, "salvage": salvage}
    keys |= {"shortage": shortage, "fixed_price": fixed_price}
    keys |= {"carryover": carryover, "holding": holding, "risk": risk}
    keys |= {"retailers": retailers, "substitution": substitution}
    given: dict[str, object] = {key: value for key, value in keys.items() if value is not None}
    for key, text in {"noise": noise, "buyback": buyback, "revenue_share": revenue_share}.items():
        if text is not None:
            given[key] = documents.parse(text, "--" + key.replace("_", "-")).data
    solved = markets.equilibrium(theta0, theta1, sigma, demand, **given)
    if as_json:
        print(json.dumps(solved, indent=2))
    else:
        show(solved, demand.strip().casefold())


def show(solved: dict[str, Any], demand: str) -> None:
    """Print the result of `npg_jax.equilibrium` for this kind of demand, as a table."""
    rules, has_rivals = [*solved["channel_efficiency"]], "cartel" in solved
    headings = (
        ["Nash retailers", "cartel"] if has_rivals else ["riskless follower", "exact follower"]
    )
    one_firm = solved["integrated"]
    names = {key: key.replace("_", " ") for key in solved["riskless"]}
    if "base_stock" in names:  # Its row goes before that of the order.
        names = dict.fromkeys(["wholesale_price", "retail_price", "base_stock"], "") | names
        names["order"] = "mean order"
    rows = [
        [
            name,
            *(number(solved[rule][key], 6) for rule in rules),
            number(one_firm[key], 6) if key in one_firm else "",
        ]
        for key, name in names.items()
    ]
    chain = [solved[rule]["leader_profit"] + solved[rule]["follower_profit"] for rule in rules]
    rows.append(["chain profit", *(number(x, 6) for x in (*chain, one_firm["profit"]))])
    if one_firm["profit"] > 0:
        shares = (*solved["channel_efficiency"].values(), 1)
        rows.append(["channel efficiency", *(f"{share:.1%}" for share in shares)])
    notes = {
        "integrated_profit": "a single firm's profit, which efficiency is measured against",
        "epsilon_B": "the most that the riskless rule costs the follower in a round",
        "epsilon_hat": "what the leader loses a round by mistaking an exact follower for riskless",
    }
    lines = [f"{k} = {number(solved[k], 6)}: {text}" for k, text in notes.items() if k in solved]
    if has_rivals:
        lines.append("Orders and profits are sums. The cartel pays the Nash wholesale price.")
    console.print_table(
        f"Stackelberg equilibria ({choke_price_name(demand)} {number(solved['choke_price'], 6)})",
        "\n".join(lines),
        ["", *headings, "integrated firm"],
        rows,
        labels=1,
    )
