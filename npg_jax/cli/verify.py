"""`npg verify`, which plays stored results again and compares. See `api/verification.py`."""

from typing import Annotated

import typer

from npg_jax.cli import arguments
from npg_jax.report.wording import count
from npg_jax.store.without_dask import import_xarray


def verify(
    directory: arguments.SweepDir,
    trials: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Play only this many trials, for a quick statistical check."
        ),
    ] = None,
    run_code: Annotated[
        bool,
        typer.Option("--run-code", help="Allow the Python files that the config names to run."),
    ] = False,
    device: arguments.Device = "auto",
    no_cache: arguments.NoCache = False,
) -> None:
    """Play a sweep's stored config again, and check that every mean agrees.

    Changes nothing in the folder. Exits with 0 if the results agree, and with 1 if they do not.
    """
    import_xarray()
    from npg_jax.api import verification
    from npg_jax.cli.runner import start_jax

    start_jax(device, use_cache=not no_cache)
    found = verification.verify(
        directory,
        trials=trials,
        run_code=run_code,
        device=device,
        progress=True,
        cache=not no_cache,
    )
    environments = {"stored": found.stored_environment, "here": found.environment}
    for name, environment in environments.items():
        device_name, *versions = environment.items()
        print(f"{name:<11}{device_name[1]}; {', '.join(map(' '.join, versions))}")
    if found.files:
        print(f"own files  {', '.join(found.files)} (whoever gets the folder needs them too)")
    metric, cell, round, stored, now, tolerance = found.largest
    print(f"largest    {metric} of {cell} in round {round:,}: {stored:.7g} stored, {now:.7g} here")
    print(f"difference {abs(now - stored):.3g}, with a tolerance of {tolerance:.3g}")
    if not found.summary_agrees:
        print("summary.csv does not hold the numbers of results.nc.")
    print("unchecked  ranking.csv, figures and report. `npg table` ranks from results.nc itself.")
    means = count(found.compared, "mean")
    if found.disagreeing:
        print(f"The results DISAGREE: {found.disagreeing:,} of {means} are past their tolerance.")
    else:
        print(f"All {means} of results.nc agree{', within sampling error' if trials else ''}.")
    if not found:
        raise typer.Exit(1)
