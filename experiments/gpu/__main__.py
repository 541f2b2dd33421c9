"""`python -m experiments.gpu` prints the launches and transfers that a sweep asks of an A100."""

import json
from typing import Annotated

import jax
import typer

from experiments.common.scenarios import WIDER
from experiments.gpu.launches import HORIZON, TRIALS, measure
from npg_jax import cli
from npg_jax.agents.policies import POLICIES
from npg_jax.cli import arguments, console
from npg_jax.errors import InputError, size, suggest


def gpu(
    policies: Annotated[
        list[str] | None, typer.Option("--policy", help="Repeatable.  [default: all]")
    ] = None,
    markets: Annotated[
        list[str] | None, typer.Option("--market", help=f"LNPG in one of {', '.join(WIDER)}.")
    ] = None,
    as_json: arguments.Json = False,
) -> None:
    """Compile the sweep's programs for an A100. Nothing runs on a card, and none is needed."""
    jax.config.update("jax_platforms", "cpu")
    found = {}
    for policy in policies or ([] if markets else POLICIES):
        console.note(f"Compiling {policy}.")
        found[policy] = measure(policy, {})
    for name in markets or ([] if policies else WIDER):
        if name not in WIDER:
            raise InputError(f"There is no market {name!r}. {suggest(name, WIDER)}")
        console.note(f"Compiling lnpg with {name}.")
        found[f"lnpg+{name}"] = measure("lnpg", WIDER[name])
    if as_json:
        print(json.dumps(found, indent=2))
        return
    rows = [
        [name, f"{launches:.2f}", f"1/{1 / syncs:.0f}", size(fetched), f"{reducing:,}"]
        for name, measured in found.items()
        for launches, syncs, fetched, reducing in [measured.values()]
    ]
    header = ["", "launches a round", "read-backs a round", "to the host", "launches of statistics"]
    title = f"A cell of {TRIALS:,} trials and {HORIZON:,} rounds, compiled for an A100"
    console.print_table(title, "Nothing ran on a card.", header, rows, labels=1)


if __name__ == "__main__":
    cli.run(gpu)
