"""The part of the benchmark called `waiting`, which compares whole commands with a release's.

A first figure waits for installing, starting and compiling more than for play. The release is
taken from the repository's history, and its commands take turns with this checkout's.
"""

import os
import subprocess
import sys
import tempfile
import time
import zipfile
from io import BytesIO
from pathlib import Path

import numpy as np

from experiments.benchmark import timing
from npg_jax.cli import console

RELEASE = "d8f2054"
_HERE = Path(__file__).parents[2]
_SMALL = ("--set", "trials=200", "--set", "horizon=200", "--no-plots")
_LIMITS = {  # The most that each row may take, as a share of the release's time.
    "make paper, in a fresh clone with empty caches": "0.55",
    "the paper job with figures, first run": "",
    "the paper job with figures, second run": "",
    "one small cell, first run": "",
    "one small cell, second run": "",
}


def waiting(device: str, repeats: int) -> None:
    """Print the seconds that a user waits, in the release and in this checkout's last commit."""
    try:
        turns = [[_time_commands(x, device) for x in (RELEASE, "HEAD")] for _ in range(repeats)]
    except (OSError, subprocess.CalledProcessError) as error:
        console.warn(f"`waiting` is left out. It needs make, and git with {RELEASE}. {error}")
        return
    rows = [
        [label, f"{before:.1f}", f"{now:.1f}", f"{now / before:.2f}", limit]
        for (label, limit), before, now in zip(_LIMITS.items(), *np.min(turns, 0), strict=True)
    ]
    header = ["", f"{RELEASE}, s", "now, s", "ratio", "at most"]
    note = "Small is 200 trials of 200 rounds, without figures.\n"
    console.print_table("Time to an answer", note, header, rows, labels=1)


def _time_commands(commit: str, device: str) -> list[float]:
    """Return the seconds of each command in `_LIMITS`, in a fresh copy of one commit."""
    command = ["git", "-C", str(_HERE), "archive", "--format=zip", commit]
    archive = subprocess.run(command, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        checkout = Path(folder, "checkout")
        zipfile.ZipFile(BytesIO(archive)).extractall(checkout)

        def first_and_second(*arguments: str) -> list[float]:
            with tempfile.TemporaryDirectory() as cache:
                words = (*arguments, "--device", device)
                return [timing.command(cache, *words, checkout=checkout).seconds for _ in range(2)]

        made = _time_make_paper(checkout, caches=folder)
        small = ("paper", *_SMALL, *timing.as_flags(timing.sweep_keys()))
        return [made, *first_and_second("paper"), *first_and_second(*small)]


def _time_make_paper(checkout: Path, caches: str) -> float:
    """Return the seconds of `make paper`, with the caches of pip, uv and the engine all empty."""
    names = ("PIP_CACHE_DIR", "UV_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR")
    environment = os.environ | {name: str(Path(caches, name)) for name in names}
    command = ["make", "paper", f"PYTHON={sys.executable}"]
    started = time.perf_counter()
    subprocess.run(command, cwd=checkout, env=environment, capture_output=True, check=True)
    return time.perf_counter() - started
