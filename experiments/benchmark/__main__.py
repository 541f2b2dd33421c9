"""`python -m experiments.benchmark` runs the chosen parts of the benchmark, or all of them."""

from collections.abc import Callable
from functools import partial
from typing import Annotated

import typer

from experiments.benchmark import cells, sweeps, timing
from experiments.benchmark import parts as timed
from experiments.benchmark.dask_sweeps import dask
from experiments.benchmark.timing import in_new_process
from experiments.benchmark.waiting import waiting
from npg_jax import cli
from npg_jax.cli import arguments
from npg_jax.engine import machine
from npg_jax.errors import InputError, suggest

_CELLS = (cells.corners, cells.noises, cells.stock, cells.offers, cells.retailers, cells.costs)
_ROUNDS = (timed.rounds, *_CELLS, timed.environments)
_WHOLE_RUNS = (timed.baselines, timed.scaling, timed.command, timed.memory, timed.estimates, dask)
_PLAIN = {part.__name__: part for part in (*_ROUNDS, *_WHOLE_RUNS)}
_NAMES = ["waiting", "targets", "q_learning", *_PLAIN]


def benchmark(
    parts: Annotated[
        list[str] | None, typer.Argument(metavar="PART", help=f"Any of {', '.join(_NAMES)}.")
    ] = None,
    repeats: Annotated[int, typer.Option(min=1, help="Each time is the best of this many.")] = 3,
    device: arguments.Device = "auto",
    yardstick: Annotated[
        str | None,
        typer.Option(
            metavar="COMMAND",
            help="It prints the nanoseconds of a trial-round in C, which `targets` or `q_learning` "
            "divides by.",
        ),
    ] = None,
) -> None:
    """Time the engine. Run it on an idle machine, and compare figures from one run only."""
    for part in parts or ():
        if part not in _NAMES:
            raise InputError(f"There is no part {part!r}. {suggest(part, _NAMES)}")
    found = in_new_process(timing.describe, device)
    print(f"{machine.processor().get('model name', 'CPU')}; running on {found}\n")
    by_name: dict[str, Callable[[str, int], None]] = {
        "waiting": waiting,
        "targets": partial(sweeps.show, yardstick=yardstick),
        "q_learning": partial(sweeps.q_learning, yardstick=yardstick),
        **_PLAIN,
    }
    for part in parts or _NAMES:
        by_name[part](device, repeats)


if __name__ == "__main__":
    cli.run(benchmark)
