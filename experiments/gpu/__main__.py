"""`python -m experiments.gpu` prints a sweep's launches, transfers and compiling for an A100."""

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
    jax.config.update("jax_enable_compilation_cache", False)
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
        [
            name,
            f"{figures['launches_per_round']:.2f} ({figures['paper_launches_per_round']:.2f})",
            f"{figures['compile_seconds']:.1f} s ({figures['paper_compile_seconds']:.1f} s)",
            f"1/{1 / figures['syncs_per_round']:.0f}",
            size(figures["host_bytes_per_cell"]),
            f"{figures['statistics_launches_per_cell']:,}",
        ]
        for name, figures in found.items()
    ]
    header = ["", "launches a round", "CPU time to compile", "read-backs a round", "to the host"]
    header.append("launches of statistics")
    title = f"A large sweep's cell of {TRIALS:,} trials and {HORIZON:,} rounds, for an A100"
    note = "Figures in brackets are for a job of the paper's size. Nothing ran on a card."
    console.print_table(title, note, header, rows, labels=1)


if __name__ == "__main__":
    cli.run(gpu)
