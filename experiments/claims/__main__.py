"""`python -m experiments.claims` runs the sweeps, and prints whether each theorem holds."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

import npg_jax
from npg_jax import cli
from npg_jax.cli import console
from npg_jax.errors import InputError

_RUNS = 8
_GRID_POINTS = 500_001  # Fine enough that rounding prices adds no regret to speak of.
_EXACT = {"name": "lnpg", "label": "knowing", "follower": "exact"}
_MISTAKEN = _EXACT | {"label": "mistaken", "leader_assumes": "riskless"}


def gather(trials: int, horizon: int) -> Any:
    """Run the sweeps that the claims are tested on, and return their `Measurements`."""
    import xarray as xr

    from experiments.claims.statements import Measurements
    from npg_jax.store.results import config_of

    def paper(**keys: Any) -> xr.Dataset:
        return npg_jax.simulate("paper", grid_points=_GRID_POINTS, **keys)

    runs = []
    for seed in range(_RUNS):
        console.note(f"LNPG, run {seed + 1} of {_RUNS}")
        runs.append(paper(policies=["lnpg"], trials=trials, horizon=horizon, seed=seed))
    console.note("The exact follower")
    # A longer run repeats a shorter one, so the difference is each trial's last decade.
    start, end = (
        paper(policies=[_EXACT, _MISTAKEN], trials=trials // 4, horizon=rounds, save_trials=True)
        for rounds in (horizon // 10, horizon)
    )
    slopes = (end["final_leader_regret"] - start["final_leader_regret"]) / (0.9 * horizon)
    return Measurements(
        lnpg=xr.concat([run.squeeze("policy", drop=True) for run in runs], "run"),
        penalty=slopes.sel(policy="mistaken") - slopes.sel(policy="knowing"),
        equilibria=[
            npg_jax.equilibrium(scenario["theta0"], scenario["theta1"], scenario["sigma"])
            for scenario in config_of(end)["scenarios"]
        ],
    )


def _rule(low: float, high: float) -> str:
    if math.isinf(low):
        return f"at most {high:.2f}"
    return f"at least {low:.2f}" if math.isinf(high) else f"{low:.2f} to {high:.2f}"


def claims(
    trials: Annotated[int, typer.Option(min=8, help=f"In each of {_RUNS} runs.")] = 1000,
    horizon: Annotated[int, typer.Option(help="A power of ten, from 10,000.")] = 100_000,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The figure's folder.")] = Path(
        "results/claims"
    ),
) -> None:
    """Print each claim, its measurement with a 95% interval, and whether it holds."""
    if horizon not in [10**power for power in range(4, 9)]:
        raise InputError(f"--horizon must be a power of ten, from 10000, not {horizon}.")

    from experiments.claims import figure
    from experiments.claims.statements import STATEMENTS
    from npg_jax.store.folder import write_files

    write_files(out, {}, console.warn)  # A bad folder is refused now, not minutes from now.
    measured = gather(trials, horizon)
    for statement in STATEMENTS:
        rows = [
            [
                found.case,
                f"{found.value:.3f} ± {found.margin:.3f}" if found.margin else f"{found.value:g}",
                _rule(found.low, found.high),
                "holds" if found.holds else "fails",
            ]
            for found in statement.test(measured)
        ]
        title = f"\n{statement.name}: {statement.claim}.\nMeasured: {statement.measure}."
        console.print_table(title, "", ["", "measured", "rule", "verdict"], rows, labels=1)
    write_files(
        out,
        {f"claims.{kind}": file for kind, file in figure.render(measured).items()},
        console.warn,
    )
    console.note(f"Wrote {out / 'claims.png'}")


if __name__ == "__main__":
    cli.run(claims)
