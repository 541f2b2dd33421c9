"""The part of the benchmark called `waiting`, which compares whole commands with a release's.

A small study spends its time on starting, tracing and compiling, and not on play. The release is
taken from the repository's history, and its commands take turns with this checkout's.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import zipfile
from io import BytesIO
from pathlib import Path

import numpy as np

from experiments.benchmark import timing
from npg_jax.cli import console

RELEASE = "be693fd"
_HERE = Path(__file__).parents[2]
_SMALL = ("--set", "trials=200", "--set", "horizon=200", "--no-plots")
_LIMITS = {  # The most that each row may take, as a share of the release's time.
    "one small cell, second run": 0.6,
    "small tournament, empty caches": 0.55,
    "small tournament, second run": 0.3,
    "the paper job with figures, first run": 0.75,
    "the paper job with figures, second run": 0.75,
    "compiling the paper job for an A100, in CPU time": 0.4,
}


def waiting(device: str, repeats: int, cuda: Path | None = None) -> None:
    """Print the seconds that a user waits, in this checkout and in the release."""
    with tempfile.TemporaryDirectory() as folder:
        release = Path(folder)
        if not _extract_release(release):
            console.warn(f"`waiting` is left out. It needs git, and a clone that holds {RELEASE}.")
            return
        checkouts = (release, _HERE)
        for checkout in checkouts:
            compileall.compile_dir(checkout / "npg_jax", quiet=1)
        commands = [[_time_commands(each, device) for each in checkouts] for _ in range(repeats)]
        pairs = np.min(commands, axis=0).T.tolist()
        try:
            turns = [[_time_a100(each, cuda) for each in checkouts] for _ in range(repeats)]
            pairs.append(np.min(turns, axis=0).tolist())
        except subprocess.CalledProcessError as error:
            console.warn(f"The A100 is left out. {error.stderr.strip().splitlines()[-1]}")
    rows = [
        [label, f"{before:.1f}", f"{now:.1f}", f"{now / before:.2f}", f"{limit:g}"]
        for (label, limit), (before, now) in zip(_LIMITS.items(), pairs, strict=False)
    ]
    header = ["", f"{RELEASE}, s", "now, s", "ratio", "at most"]
    note = "Small is 200 trials of 200 rounds, without figures.\n"
    console.print_table("Time to an answer", note, header, rows, labels=1)


def _extract_release(folder: Path) -> bool:
    """Put the release's files in the folder, and return whether git could give them."""
    command = ["git", "-C", str(_HERE), "archive", "--format=zip", RELEASE]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    zipfile.ZipFile(BytesIO(archive)).extractall(folder)
    return True


def _time_commands(checkout: Path, device: str) -> list[float]:
    """Return the seconds of each command in `_LIMITS`, in one checkout."""

    def first_and_second(*arguments: str) -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            words = (*arguments, "--device", device)
            return [timing.command(cache, *words, checkout=checkout).seconds for _ in range(2)]

    _, one_cell = first_and_second("paper", *_SMALL, *timing.as_flags(timing.sweep_keys()))
    return [one_cell, *first_and_second("tournament", *_SMALL), *first_and_second("paper")]


def _time_a100(checkout: Path, cuda: Path | None) -> float:
    """Return the CPU seconds that one checkout takes to compile the paper's job for an A100."""
    paths = [checkout, cuda and cuda.resolve(), os.environ.get("PYTHONPATH")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(str(path) for path in paths if path)}
    command = [sys.executable, str(_HERE / "experiments/gpu/paper.py")]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    return float(done.stdout)
