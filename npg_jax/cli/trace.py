"""`npg trace`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from npg_jax.cli import arguments, console
from npg_jax.errors import InputError
from npg_jax.report.backend import load_matplotlib

if TYPE_CHECKING:
    import pandas as pd

    from npg_jax.config.study import Cell

_LONGEST_PLOTTED = 1_000_000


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
        typer.Option("--plot", help="Also draw the paper's Fig. 2, 3, 4 and 7 from the trial."),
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

    from npg_jax.report.filenames import file_stem
    from npg_jax.run import trace as traces

    for warning in study.warnings:
        console.warn(warning)
    cell, kept = traces.find_cell(study, scenario, policy), []
    if plot and study.config.horizon > _LONGEST_PLOTTED:
        raise InputError(f"--plot draws up to {_LONGEST_PLOTTED:,} rounds. Use --set horizon=1e6.")
    for columns in traces.trace(study, cell, trial, devices):
        rounds = pd.DataFrame(columns).set_index("round")
        rounds.to_csv(sys.stdout, header=rounds.index[0] == 1, lineterminator="\n")
        if plot:
            kept.append(rounds)
    if plot:
        name = f"trace-{file_stem(cell.scenario)}-{file_stem(cell.policy)}-{trial}"
        _illustrate(pd.concat(kept), cell, trial, out or Path("results") / name)


def _illustrate(rounds: "pd.DataFrame", cell: "Cell", trial: int, out: Path) -> None:
    load_matplotlib()
    from npg_jax.report import illustrations, wording
    from npg_jax.store.folder import write_files

    scenario = cell.setting.scenario
    market = wording.market(
        {"name": cell.scenario, **scenario.keys, "features": scenario.features}, {}
    )
    title = f"{market}; {wording.short(cell.policy, 20)}, trial {trial}"
    drawn = illustrations.render_all(rounds, cell.rules.form, scenario, title)
    files = {
        f"{stem}.{suffix}": content
        for stem, rendered in drawn.items()
        for suffix, content in rendered.items()
    }
    write_files(out, files, console.warn)
    console.note(f"Wrote fig2, fig3, fig4 and fig7 to {out}")
