"""`npg sweep`: its flags, and the order of its steps, which are in `runner` and `clusters`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from npg_jax.cli import arguments, console
from npg_jax.errors import InputError


def _hosts_flag(metavar: str, meaning: str, **limits: Any) -> Any:
    text = f"Several hosts: {meaning} Superseded by Dask: see --scheduler."
    return typer.Option(metavar=metavar, help=text, **limits)


def sweep(
    config: arguments.Config,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The output folder.  [default: results/CONFIG]"),
    ] = None,
    assignments: arguments.Assignments = None,
    no_plots: arguments.NoPlots = False,
    overwrite: arguments.Overwrite = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the cells, rounds, memory and disk needed.")
    ] = False,
    device: arguments.Device = "auto",
    no_cache: arguments.NoCache = False,
    scheduler: arguments.Scheduler = None,
    coordinator: Annotated[
        str | None,
        _hosts_flag("HOST:PORT", "where process 0 listens. The port has no authentication."),
    ] = None,
    num_processes: Annotated[int | None, _hosts_flag("N", "how many processes take part.")] = None,
    process_id: Annotated[int | None, _hosts_flag("I", "this one, from 0. Only 0 writes.")] = None,
    bind_address: Annotated[
        str | None,
        _hosts_flag(
            "HOST",
            "the address that process 0 listens on, if not the coordinator's. 0.0.0.0 is every "
            "interface.",
        ),
    ] = None,
    join_timeout: Annotated[
        float, _hosts_flag("SECONDS", "how long to wait for them all.", min=0)
    ] = 300,
) -> None:
    """Play every scenario of a config with every policy.

    Prints the ranking, and writes results.nc, summary.csv, ranking.csv, the figures and
    report.html. The same command resumes a run that was stopped.
    """
    from npg_jax.report.figure_process import start_if_useful

    draws = not (no_plots or dry_run or process_id)
    with console.resumable(), start_if_useful(draws) as process:
        own_device = device if scheduler is None else "cpu"  # Any card is left to Dask's workers.
        study, devices = arguments.prepare(config, assignments, own_device, no_cache)

        from npg_jax.cli import clusters, runner
        from npg_jax.report.filenames import file_stem
        from npg_jax.run.hosts import play_assigned_jobs
        from npg_jax.run.output import Destination

        cluster = clusters.read_cluster(
            coordinator, num_processes, process_id, bind_address, join_timeout
        )
        if cluster and scheduler is not None:
            raise InputError("Give either --scheduler or --coordinator, and not both.")
        for warning in study.warnings:
            console.warn(warning)
        path = out or Path("results") / file_stem(Path(config).stem)
        destination = Destination(path, overwrite, with_figures=not no_plots, may_move=out is None)
        if dry_run:
            runner.show_requirements(study, devices, destination)
            return
        if cluster and cluster.process_id > 0:
            with clusters.joined(cluster) as (link,):
                play_assigned_jobs(link, study, devices, cluster)
            return
        with clusters.open_runner(study, devices, cluster, scheduler, device.casefold()) as where:
            runner.run_sweep(study, devices, where, destination, process)
