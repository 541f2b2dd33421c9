"""The part of the benchmark called `dask`: what a sweep costs on a Dask cluster on this machine."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from pathlib import Path

import psutil

from experiments.benchmark import timing
from experiments.common.dask_cluster import LoopbackCluster
from npg_jax.cli import console
from npg_jax.errors import size

_A_MINUTE = ["paper", "--no-plots", "--set", "trials=320000"]
_TRIALS = (600_000, 6_000_000)  # Of one cell. The second has ten times the jobs of the first.


def dask(device: str, repeats: int) -> None:
    """Print the time of two one-core workers beside the local run's, and the peak memory."""
    with tempfile.TemporaryDirectory() as cache:
        _show_time(cache, repeats)
        _show_memory(cache)


@contextmanager
def _two_workers(cache: str) -> Iterator[LoopbackCluster]:
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(LoopbackCluster(Path(folder), JAX_COMPILATION_CACHE_DIR=cache)) as cluster,
    ):
        for name in ("one", "two"):
            cluster.add_worker(name)
        yield cluster


def _show_time(cache: str, repeats: int) -> None:
    """Time a sweep in one process and on two workers, in turn. The first run of each compiles."""
    with _two_workers(cache) as cluster:
        places = (["--device", "cpu"], ["--device", "cpu", "--scheduler", cluster.address])
        turns = [
            [timing.command(cache, *_A_MINUTE, *place).seconds for place in places]
            for _ in range(1 + repeats)
        ]
    runs = {"first": turns[0], "best later": list(map(min, zip(*turns[1:], strict=True)))}
    rows = [
        [name, f"{local:.1f} s", f"{workers:.1f} s", f"{workers / local:.2f}", "1.25"]
        for name, (local, workers) in runs.items()
    ]
    header = ["run", "in one process", "two one-core workers", "ratio", "at most"]
    console.print_table(f"npg sweep {' '.join(_A_MINUTE)}", "", header, rows, labels=1)


def _count_jobs(trials: int) -> int:
    """Count a sweep's jobs. Call this in a new process, so that no measured peak includes JAX."""
    from npg_jax.config.planning import plan
    from npg_jax.config.schema import load
    from npg_jax.run.jobs import Hardware, jobs

    study = plan(load("paper", keys=timing.sweep_keys(trials=trials)))
    return len(list(jobs(study, study.keys, Hardware(1, "cpu", hosts=None))))


def _show_memory(cache: str) -> None:
    peaks = {}
    for trials in _TRIALS:
        keys = timing.sweep_keys(trials=trials)
        count = timing.in_new_process(_count_jobs, trials)
        words = ["paper", "--no-plots", "--device", "cpu", *timing.as_flags(keys)]
        with _two_workers(cache) as cluster, ThreadPoolExecutor() as pool:
            running = pool.submit(timing.command, cache, *words, "--scheduler", cluster.address)
            scheduler, largest = psutil.Process(cluster.scheduler.pid), 0
            while not wait([running], timeout=0.2).done:
                largest = max(largest, scheduler.memory_info().rss)
        peaks[trials, count] = running.result().peak_bytes, largest
    first = next(iter(peaks.values()))
    rows = [
        [f"{trials:,}", f"{count}"]
        + [f"{size(peak)} ({peak / base:.2f})" for peak, base in zip(pair, first, strict=True)]
        for (trials, count), pair in peaks.items()
    ]
    header = ["trials of one cell", "jobs", "the caller", "the scheduler"]
    console.print_table("Peak memory on Dask", "", header, rows, labels=1)
