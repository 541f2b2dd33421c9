"""What a Dask worker does for a sweep: it loads the study, and plays one turn of a job at a time.

A *turn* is some seconds of a job. It begins at a checkpoint and returns the next one, and changes
nothing else. So Dask may run it again on any worker, and no trial is counted twice. `dask_runner`
is the caller's side, which submits the functions of this module as tasks.
"""

import io
import threading
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from distributed import get_worker

from npg_jax.engine import machine
from npg_jax.engine.devices import Devices, keep_to_cpu
from npg_jax.engine.rules import Rules
from npg_jax.errors import InputError
from npg_jax.plugins import pickling
from npg_jax.run.checkpoints import CheckpointTimer, JobProgress
from npg_jax.run.jobs import Job
from npg_jax.run.worker import Worker

SHARED_SETTINGS = ("default_matmul_precision", "default_prng_impl", "threefry_partitionable")
"""The settings of JAX, beside the precision, that can change the numbers of a user's code."""
# A job uses all of the worker's cores, so the worker's threads take turns.
_one_at_a_time = threading.Lock()


class UnfitWorkerError(Exception):
    """This worker cannot play the study. The message goes on from the worker's name."""


class Request(NamedTuple):
    """What the caller asks of every worker."""

    device: str
    """`auto`, `cpu` or `gpu`."""
    uses_cache: bool
    caller: str
    """The caller's `machine.process_name`."""
    settings: dict[str, object]
    """The caller's value of each of `SHARED_SETTINGS`."""


def describe(content: bytes, request: Request) -> tuple[int, str]:
    """Load a study, and return the number and the kind of the devices that would play it."""
    with _one_at_a_time:
        devices = _devices(request)
        _load(content)
        return len(devices), devices.kind


def play_turn(content: bytes, request: Request, job: str, start: bytes, seconds: float) -> bytes:
    """Play a job for about this many seconds or to its end, and return its packed progress.

    Args:
        content: The study, from `pickling.dumps`.
        request: What the caller asks of every worker.
        job: The job, from `Job.to_json`.
        start: The progress to go on from, from `pack`.
        seconds: How long to play, not counting the time to compile.
    """
    with _one_at_a_time:
        devices = _devices(request)  # These come first, as a user's code may start JAX.
        with devices.as_default(), ExitStack() as settings:
            for name, value in request.settings.items():
                settings.enter_context(getattr(jax, name)(value))
            loaded = _load(content)
            to_play = Job.from_json(job, loaded.study, len(devices))
            loaded.check(to_play.first.rules)
            worker = Worker(loaded.study, devices, CheckpointTimer(seconds))
            progress = unpack(start) if start else None
            with closing(worker.play(to_play, progress)) as steps:
                return pack(next(steps))


def pack(progress: JobProgress | None) -> bytes:
    """Return a job's progress as bytes, which a scheduler without NumPy can pass on."""
    content = io.BytesIO()
    if progress:
        np.savez(content, allow_pickle=False, **progress.to_arrays())
    return content.getvalue()


def unpack(content: bytes) -> JobProgress:
    """Read back what `pack` gave for a job that has begun."""
    with np.load(io.BytesIO(content)) as arrays:
        return JobProgress.from_arrays(arrays)


def _devices(request: Request) -> Devices:
    """Return the cards that this worker can see, or as many cores as it has threads."""
    if request.caller != machine.process_name():  # The caller's own sweeps keep every device.
        machine.limit_cores(get_worker().state.nthreads)
        if request.device == "cpu":  # Otherwise JAX would start the cards too.
            keep_to_cpu()
    try:
        devices = Devices.find(request.device, request.uses_cache)
    except InputError as error:
        advice = " If it has played a sweep on its CPU, restart it." * machine.has_nvidia_card()
        raise UnfitWorkerError(f"cannot play: {error}{advice}") from None
    return devices.at_most(machine.cores()) if devices.kind == "cpu" else devices


class _LoadedStudy:
    """A study on this worker. It is kept between turns, and so are its compiled kernels."""

    def __init__(self, content: bytes):
        try:
            self.study, self._traces = pickling.loads(content)
        except Exception as error:
            raise UnfitWorkerError(
                f"cannot load your code: {type(error).__name__}: {error}. Install the same "
                "libraries there as here."
            ) from None
        self._unchecked = {k: x for k, x in self.study.kernels.items() if self.study.owners(x)}

    def check(self, kernel: Rules) -> None:
        """Refuse a kernel whose user's code does something else here than on the caller.

        That happens if the code reads a file that differs. Traces can be compared only under the
        same name, which covers the version of JAX and the processor.
        """
        if (cell := self._unchecked.get(kernel)) is None:
            return
        advice = "Give it the same copy of any file or module that the code opens as it plays."
        try:
            found = replace(self.study, cells=[cell]).contents.traces
        except InputError as error:
            raise UnfitWorkerError(f"cannot run your code. {error} {advice}") from None
        if any(self._traces.get(name, digest) != digest for name, digest in found.items()):
            owners = self.study.owners(cell)
            raise UnfitWorkerError(f"would give other numbers. {owners} differs there. {advice}")
        del self._unchecked[kernel]


_load = lru_cache(maxsize=4)(_LoadedStudy)
