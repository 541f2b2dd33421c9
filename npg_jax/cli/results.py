"""The commands that show results: `npg plot`, `npg table` and `npg trace`.

The first two read the folder of a finished sweep, and `npg trace` plays one trial again. Each
imports its libraries only when it runs, so that `--help` stays quick.
"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from npg_jax.cli import arguments, console
from npg_jax.errors import InputError
from npg_jax.store.without_dask import import_xarray


def plot(directory: arguments.SweepDir) -> None:
    """Redraw a sweep's figures and report, without simulating."""
    import_xarray()
    from npg_jax.report.filenames import PAGE
    from npg_jax.report.publish import report_files
    from npg_jax.store.folder import write_files
    from npg_jax.store.results import load_results

    folder = directory if directory.is_dir() else directory.parent
    write_files(folder, report_files(load_results(directory), with_figures=True), console.warn)
    console.note(f"Wrote the figures and {folder / PAGE}")


def table(
    directory: arguments.SweepDir,
    format: Annotated[
        str, typer.Option(metavar="latex|markdown|csv", help="The form of the table.")
    ] = "latex",
    metric: Annotated[
        str, typer.Option(help="The regret, profit or other cumulative metric to rank by.")
    ] = "leader_regret",
    higher_is_better: Annotated[
        bool,
        typer.Option(
            "--higher-is-better",
            help="Rank the highest value first, whatever the metric itself declares.",
        ),
    ] = False,
    across: Annotated[
        str,
        typer.Option(metavar="KEY", help="A key of the grid, to rank its values for each policy."),
    ] = "policy",
    tail: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE",
            help="Rank by the mean of this share of worst trials, such as 0.05. It needs "
            "`save_trials`.",
        ),
    ] = None,
) -> None:
    """Print a sweep's ranking as a table for a paper, rounded by the standard error."""
    import_xarray()
    from npg_jax.api import analysis
    from npg_jax.report.ranking import prefers_higher
    from npg_jax.report.wording import counted_rounds
    from npg_jax.store.results import config_of, load_results, warnings_of

    results = load_results(directory)
    stated = higher_is_better or None
    text = analysis.table(
        results, metric, format, higher_is_better=stated, across=across, tail=tail
    )
    print(text, end="")
    if format.casefold() == "csv":  # The other formats say this in their headers.
        is_high = prefers_higher(results, metric, stated)
        console.note(f"{'Higher' if is_high else 'Lower'} {metric} is better.")
        if counted := counted_rounds(config_of(results)):
            console.note(f"Totals count {counted}.")
        halves = "`behind best ±`, like that of the worst trials," if tail else "`behind best ±`"
        console.note(f"{halves} is half of a 95% interval. Any other ± is a standard error.")
    for warning in warnings_of(results):
        console.warn(warning)


def trace(
    config: arguments.Config,
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME", help="Needed if the config has several.")
    ] = None,
    policy: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Its label. Needed if the config has several."),
    ] = None,
    trial: Annotated[int, typer.Option(metavar="K", help="The trial's index, from 0.")] = 0,
    plot: Annotated[
        bool,
        typer.Option("--plot", help="Also draw the trial, and the paper's Fig. 2, 3, 4 and 7."),
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Where --plot draws.  [default: results/trace-SCENARIO-POLICY-K]"
        ),
    ] = None,
    assignments: arguments.Assignments = None,
    device: arguments.Device = "auto",
    no_cache: arguments.NoCache = False,
) -> None:
    """Print one trial of a sweep, round by round, as CSV."""
    if out and not plot:
        raise InputError("--out is the folder for --plot. Add --plot, or save the CSV with `>`.")
    study, devices = arguments.prepare(config, assignments, device, no_cache)

    import pandas as pd

    from npg_jax.api import trace_columns
    from npg_jax.api.traces import check_drawable, find_cell, illustrate
    from npg_jax.report.filenames import file_stem

    for warning in study.warnings:
        console.warn(warning)
    cell = find_cell(study, scenario, policy)
    if plot:
        check_drawable(study)
    kept = []
    for columns in trace_columns.trace(study, cell, trial, devices):
        rounds = pd.DataFrame(columns).set_index("round")
        rounds.to_csv(sys.stdout, header=rounds.index[0] == 1, lineterminator="\n", na_rep="nan")
        if plot:
            kept.append(rounds)
    if plot:
        name = f"trace-{file_stem(cell.scenario)}-{file_stem(cell.policy)}-{trial}"
        out = out or Path("results") / name
        drawn = illustrate(pd.concat(kept), cell, trial, out, console.warn)
        console.note(f"Wrote {', '.join(drawn)} to {out}")
