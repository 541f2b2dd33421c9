"""`npg tune`, which chooses each policy's options and reports the winners. See `api/tuning.py`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from npg_jax.cli import arguments, console

if TYPE_CHECKING:
    import xarray as xr

    from npg_jax.config.game_study import GameStudy


def tune(
    config: arguments.Config,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The output folder.  [default: results/CONFIG-tuned]"),
    ] = None,
    metric: Annotated[
        str, typer.Option(help="The regret, profit or other total by which candidates are judged.")
    ] = "leader_regret",
    assignments: arguments.Assignments = None,
    no_plots: arguments.NoPlots = False,
    overwrite: arguments.Overwrite = False,
    device: arguments.Device = "auto",
    no_cache: arguments.NoCache = False,
    scheduler: arguments.Scheduler = None,
) -> None:
    """Choose the best candidate of each policy that has `tune`.

    Plays the winners again with a fresh seed, prints their ranking, and writes their results and
    their config, tuned.yaml. The same command resumes a run that was stopped.
    """
    with console.resumable():
        own_device = device if scheduler is None else "cpu"  # Any card is left to Dask's workers.
        loaded, devices = arguments.start(config, assignments, own_device, no_cache)

        from npg_jax.api.tuning import run_tuning
        from npg_jax.cli import clusters, runner
        from npg_jax.report.filenames import file_stem
        from npg_jax.run.output import Destination
        from npg_jax.store.results import TUNED, warnings_of

        def play(study: "GameStudy", destination: Destination | None) -> "xr.Dataset":
            assert destination is not None
            with clusters.open_runner(study, devices, None, scheduler, device.casefold()) as where:
                return runner.store_sweep(study, devices, where, destination, None)[0]

        path = out or Path("results") / f"{file_stem(Path(config).stem)}-tuned"
        destination = Destination(path, overwrite, with_figures=not no_plots)
        results = run_tuning(loaded, metric, destination, play, console.note, console.warn)
    console.note(f"Wrote {path / TUNED}")
    runner.show_results(results, destination, warnings_of(results), metric)
