"""`npg sweep`: its flags. The work is in `runner`."""

from pathlib import Path
from typing import Annotated

import typer

from npg_jax.cli import arguments, console


def sweep(
    config: arguments.Config,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The output folder.  [default: results/CONFIG]"),
    ] = None,
    assignments: arguments.Assignments = None,
    no_plots: Annotated[
        bool, typer.Option("--no-plots", help="Skip the figures and report.html.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace stored results that this config changes.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the cells, rounds, memory and disk needed.")
    ] = False,
    device: arguments.Device = "auto",
    no_cache: arguments.NoCache = False,
    coordinator: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Several hosts: where process 0 listens."),
    ] = None,
    num_processes: Annotated[
        int | None, typer.Option(metavar="N", help="Several hosts: how many processes take part.")
    ] = None,
    process_id: Annotated[
        int | None,
        typer.Option(metavar="I", help="Several hosts: this one, from 0. Only 0 writes."),
    ] = None,
) -> None:
    """Play every scenario of a config with every policy.

    Prints the ranking, and writes results.nc, summary.csv, ranking.csv, the figures and
    report.html. The same command resumes a run that was stopped.
    """
    try:
        study = arguments.read_study(config, assignments, no_cache)

        from npg_jax.cli import hosts, runner, runtime
        from npg_jax.report.filenames import file_stem

        cluster = hosts.cluster(coordinator, num_processes, process_id)
        for warning in study.warnings:
            console.warn(warning)
        study.contents  # noqa: B018  (It refuses faulty code before a folder is touched.)
        if dry_run:
            runner.show_requirements(study, runtime.find_devices(device))
            return
        target = runner.Target(
            path=out or Path("results") / file_stem(Path(config).stem),
            is_explicit=out is not None,
            overwrite=overwrite,
            with_figures=not no_plots,
        )
        with hosts.joined(cluster):
            devices = runtime.find_devices(device)
            if cluster and cluster.process_id > 0:
                runner.assist(study, devices)
            else:
                runner.lead(study, devices, target)
    except KeyboardInterrupt:
        console.note("Interrupted. Run the same command to resume.")
        raise typer.Exit(130) from None
