"""The case that `doctor` plays, and the process that plays it on one kind of device.

The case is one cell, and it takes the route of any sweep. A few of its trials are compared with the
float64 values in `device_check.json`, which `python -m tests.doctor_values` computes with none of
the engine's code.

In most markets, rounding now and then tips a price to the next point of the grid, and that trial
then goes its own way. Here the grid is coarse, and the seed is one for which no choice in those few
trials is close, as a test checks. So a healthy device differs from the stored values only by
rounding, and the tolerance can be tight.
"""

import json
import math
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from npg_jax.api.doctor import Check
from npg_jax.api.sweeps import simulate
from npg_jax.engine.compiling import Effort
from npg_jax.engine.devices import Devices, quoted_faults
from npg_jax.errors import InputError
from npg_jax.run import jobs
from npg_jax.store.earlier_releases import METRICS, REGRETS

MARKET = {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1, "grid_points": 76}
POLICIES = {"lnpg": "lnpg", "ucb": {"name": "ucb", "arms": 21}}
SEED, HORIZON = 17, 100
TRIALS = {"cpu": 5000, "gpu": 20_000}
RANKED_TRIALS = 18
"""The quartiles of every metric are compared for this many first trials, in each of `ROUNDS`."""
ROUNDS = (20, 65, HORIZON)
SAMPLED_TRIALS = range(1249, TRIALS["gpu"], 1250)
"""The trials whose final regrets are compared, if they are played. They span the devices."""
STORED = Path(__file__).with_suffix(".json")
TOLERANCES = {"float32": 3e-4, "float64": 1e-6}
"""The largest difference that passes, as a share of the largest value of the same quantity.

They are over ten times what a CPU gives. In float64 that is the error of the regrets' tables.
"""

_TIMED_SECONDS = 2.0  # The timed sweep has as many rounds as would take at most about this long.


class Variant(NamedTuple):
    """One way of playing the case, for which the engine compiles a program of its own."""

    policy: str
    precision: str
    effort: Effort


VARIANTS = (
    Variant("lnpg", "float32", Effort.QUICK),
    Variant("ucb", "float32", Effort.QUICK),
    Variant("lnpg", "float32", Effort.FULL),
    Variant("lnpg", "float64", Effort.QUICK),
)
"""The two programs of the paper's job, the program of a large sweep, and one in float64."""


def play(variant: Variant, kind: str, horizon: int = HORIZON) -> xr.Dataset:
    """Sweep the case on a kind of device, and return the results of its one cell."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of the coarse grid.
        results = simulate(
            device=kind,
            progress=False,
            scenarios=[{"name": "doctor", **MARKET}],
            policies=[POLICIES[variant.policy]],
            precision=variant.precision,
            seed=SEED,
            trials=TRIALS[kind],
            horizon=horizon,
            quantile_trials=RANKED_TRIALS,
            save_trials=True,
        )
    return results.isel(scenario=0, policy=0)


def differences(cell: xr.Dataset, policy: str) -> dict[str, float]:
    """Return how far each quantity is from its right value, as a share of that value's size.

    Quartiles and single trials are compared with the stored values. Means and standard errors are
    over all the trials, so they are compared with NumPy's, of the trials that the device played.
    """
    right = json.loads(STORED.read_text())[policy]
    quartiles = cell.sel(statistic=["q25", "median", "q75"], round=list(ROUNDS))
    found = {f"quartiles of {name}": quartiles[name].values for name in METRICS}
    for name in REGRETS:
        finals = cell[f"final_{name}"].values.astype(float)
        sampled = finals[[trial for trial in SAMPLED_TRIALS if trial < len(finals)]]
        found[f"final {name}"] = sampled
        right[f"final {name}"] = right[f"final {name}"][: len(sampled)]
        error = finals.std(ddof=1) / math.sqrt(len(finals))
        for statistic, value in {"mean": finals.mean(), "stderr": error}.items():
            found[f"{statistic} of {name}"] = cell[name].sel(statistic=statistic)[-1].values
            right[f"{statistic} of {name}"] = value
    with np.errstate(all="ignore"):
        return {
            name: float(np.abs(found[name] - values).max() / (np.abs(values).max() or 1.0))
            for name, values in right.items()
        }


def check(variant: Variant, kind: str) -> Check:
    """Play one variant, compare its numbers, and time it."""

    def timed(horizon: int) -> tuple[xr.Dataset, float]:
        started = time.perf_counter()
        return play(variant, kind, horizon), time.perf_counter() - started

    (cell, first), (_, again) = timed(HORIZON), timed(HORIZON)
    rounds = HORIZON * min(math.ceil(_TIMED_SECONDS / again), 100)
    _, seconds = timed(rounds)
    found, tolerance = differences(cell, variant.policy), TOLERANCES[variant.precision]
    largest = float(np.max(list(found.values())))
    return Check(
        policy=variant.policy,
        precision=variant.precision,
        effort=variant.effort,
        compile_seconds=max(first - again, 0.0),
        ns_per_round=1e9 * seconds / (TRIALS[kind] * rounds),
        timed_trials=TRIALS[kind],
        timed_rounds=rounds,
        difference=largest if math.isfinite(largest) else None,
        tolerance=tolerance,
        mismatches=[name for name, difference in found.items() if not difference <= tolerance],
    )


def _findings(device: str) -> Iterator[dict[str, object]]:
    """Yield the fields of a `DeviceReport` as they become known, so that a crash loses few."""
    devices = Devices.find(device)
    runtime = " ".join(devices.mesh.devices.flat[0].client.platform_version.split())
    yield {
        "kind": devices.kind,
        "name": str(devices),
        "runtime": runtime,
        "faults": quoted_faults(),
    }
    checks = []
    # A sweep chooses its blocks and its effort from its size, which here must change neither. This
    # process plays nothing but the case, so it can set the limits aside.
    jobs.WORTH_OWN_SHAPE = 0
    for variant in VARIANTS:
        jobs.WORTH_FULL_EFFORT[devices.kind] = 0 if variant.effort is Effort.FULL else math.inf
        checks.append(check(variant, devices.kind))
        yield {"checks": checks}
    yield {"error": None}


def _main(device: str, findings: str) -> None:
    """Run as the process that `doctor` starts, and write each finding as a line of a file."""
    with Path(findings).open("w", buffering=1) as file:
        try:
            for finding in _findings(device):
                print(json.dumps(finding), file=file)
        except InputError as error:
            print(json.dumps({"error": str(error)}), file=file)
            print(error.__context__ or "", file=sys.stderr)  # JAX's own words, for the log.


if __name__ == "__main__":
    _main(*sys.argv[1:])
