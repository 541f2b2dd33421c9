"""A Dask scheduler and its workers as separate processes on 127.0.0.1, for benchmarks and tests."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path

import psutil

from npg_jax.errors import RunError

_ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class LoopbackCluster:
    """Starts `dask scheduler`, and `dask worker` on request. `close` ends them all.

    Args:
        folder: The processes' working folder, which gets the scheduler file and the log.
        *flags: Further flags of the scheduler.
        **variables: Environment variables for every process.
    """

    def __init__(self, folder: Path, *flags: str, **variables: str):
        self.file, self.log = folder / "scheduler.json", folder / "dask.log"
        self._folder, self._variables = folder, variables
        self._processes: list[subprocess.Popen[bytes]] = []
        self.file.unlink(missing_ok=True)
        self.scheduler = self._start(["scheduler", "--port", "0", *flags], {})
        while not (self.file.exists() and self.file.stat().st_size):
            if self.scheduler.poll() is not None:
                raise RunError(f"Dask's scheduler did not start:\n{self.log.read_text()}")
            time.sleep(0.05)
        self.address: str = json.loads(self.file.read_text())["address"]

    def add_worker(self, name: str, *flags: str, **variables: str) -> subprocess.Popen[bytes]:
        """Start a worker, with one thread unless the flags say otherwise. It joins soon after."""
        return self._start(["worker", "--name", name, "--nthreads", "1", *flags], variables)

    def close(self) -> None:
        """Kill the processes that were started here, and those that they have started."""
        for process in self._processes:
            if process.poll() is None:
                for each in [process, *psutil.Process(process.pid).children(recursive=True)]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        each.kill()
            process.wait()

    def _start(self, words: list[str], variables: Mapping[str, str]) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-m", "dask", *words, *_ON_LOOPBACK]
        command += ["--scheduler-file", str(self.file)]
        environment = {**os.environ, **self._variables, **variables}
        with self.log.open("a") as log:
            self._processes.append(
                subprocess.Popen(command, stdout=log, stderr=log, env=environment, cwd=self._folder)
            )
        return self._processes[-1]
