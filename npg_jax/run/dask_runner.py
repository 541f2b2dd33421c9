"""The runner that plays a study's jobs on a Dask cluster.

Each task is one turn of a job, as `dask_worker` describes, and the caller saves the checkpoint that
it returns. Dask moves the data, and reruns the tasks of a worker that is lost. This module decides
only which jobs to submit next, and which worker to suggest for each. It keeps two tasks submitted
for each worker, so memory does not grow with the number of jobs.

Only a sweep on Dask imports this module.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import dask
from distributed import Client, KilledWorker

import npg_jax
from npg_jax.config import pickling
from npg_jax.config.fingerprints import package_digest
from npg_jax.config.study import Study
from npg_jax.engine.game import GameStructure
from npg_jax.engine.machine import check_kind, process_name
from npg_jax.errors import InputError, RunError
from npg_jax.run.checkpoints import JobProgress
from npg_jax.run.jobs import Hardware, Job
from npg_jax.run.queue import JobQueue
from npg_jax.run.resources import check_memory

SHORTEST_TURN, LONGEST_TURN = 2.0, 30.0
"""The limits on a turn's seconds of play. Turns begin short, so that progress shows soon."""
_POLL_SECONDS = 0.5  # How often the scheduler is asked which workers it has.
_GREETING_SECONDS = 20  # How long the other workers may take to answer, once the first has.
_LOST = (
    "the Dask scheduler has stopped, or has dropped the sweep's tasks. Start it again, and run the "
    "same command. A sweep with an output folder then resumes."
)


class Reply(NamedTuple):
    """What a task returns."""

    address: str
    """The address of the worker that ran the task."""
    refusal: str
    """A message that says why that worker cannot take part, or an empty string if it can."""
    value: Any
    """What the function of `dask_worker` returned."""


class Turn(NamedTuple):
    """A job, with the progress that its next turn goes on from."""

    job: Job
    start: JobProgress | None
    is_alone: bool = False
    """Whether no other turn is submitted beside this one, so that a worker's death is its fault."""


class DaskRunner:
    """Plays a study's jobs on the workers of a Dask cluster, which may come and go.

    Args:
        study: The study to play.
        client: The connection to the cluster. It is left open.
        device: The kind of device that the workers play on: `auto`, `cpu` or `gpu`.
        uses_cache: Whether the workers keep compiled code on their own disks.
        note: Tells the user that the sweep is waiting.
        warn: Shows a warning to the user.
    """

    def __init__(
        self,
        study: Study,
        client: Client,
        device: str,
        uses_cache: bool,
        note: Callable[[str], None],
        warn: Callable[[str], None],
    ):
        if not isinstance(client, Client) or client.asynchronous or client.status != "running":
            raise InputError(
                "client must be a distributed.Client that is connected and is not asynchronous, "
                "such as distributed.Client(cluster)."
            )
        check_kind(device)
        check_memory(study, hardware=None)
        self._client, self._note, self._warn = client, note, warn
        self._device, self._uses_cache = device, uses_cache
        self._task = _task_for(npg_jax.__version__, package_digest())
        # As a task's result, the study reaches each worker once, and outlives any of them.
        with _allowing_large_tasks():
            self._study = client.submit(bytes, pickling.dumps(study), pure=False)
        self._workers: list[str] = []
        self._polled_at = -_POLL_SECONDS
        self._refusals: dict[str, str] = {}
        self._kernels = defaultdict[str, set[GameStructure]](set)  # What each worker was given.
        self._has_played: set[str] = set()
        self._is_waiting = False

    def __str__(self) -> str:
        count = len(self._workers)
        return f"{count} Dask worker{'s' * (count > 1)}" if count else "a Dask cluster"

    @cached_property
    def hardware(self) -> Hardware:
        """Wait for a first worker, check those that are there, and describe the largest."""
        self._poll_workers()
        # A task for any worker also makes an adaptive cluster start one.
        asked = [self._submit("describe")]
        asked += [self._submit("describe", workers=[address]) for address in self._workers]
        try:
            while not wait(asked, _POLL_SECONDS, FIRST_COMPLETED).done:
                self._poll_workers()
            replies = [self._reply(task) for task in wait(asked, _GREETING_SECONDS).done]
        except KilledWorker as error:
            raise RunError(
                f"the Dask worker {error.last_worker.name} died as it started JAX. Give each "
                "worker at least 2 GB of memory, and see its log."
            ) from None
        finally:
            self._cancel(asked)
        if refusals := sorted({reply.refusal for reply in replies if reply.refusal}):
            others = f" In all, {len(refusals)} workers are refused." * (len(refusals) > 1)
            raise InputError(refusals[0] + others)
        self._poll_workers()
        described = [reply.value for reply in replies]
        self._device = "gpu" if any(kind == "gpu" for _, kind in described) else "cpu"
        devices = max(count for count, kind in described if kind == self._device)
        return Hardware(devices, self._device, hosts=None)

    def play(self, queue: JobQueue) -> None:
        """Play every job in the queue. If no worker is left, wait for one to join.

        When several workers die with a task, Dask gives up that task and any that waited beside it.
        Their jobs are tried again at the end, one at a time, to find which of them is the cause.
        """
        running: dict[Future[Any], tuple[Turn, str]] = {}  # With the worker that was suggested.
        begun: list[Turn] = []
        suspects: list[Turn] = []
        started = time.monotonic()
        try:
            while running or begun or suspects or queue.next_of_each_kernel():
                suspects = [turn for turn in suspects if not queue.has_given_up(turn.job)]
                if suspects and not (running or begun or queue.next_of_each_kernel()):
                    begun.append(suspects.pop(0)._replace(is_alone=True))
                self._poll_workers()
                seconds = min(max((time.monotonic() - started) / 4, SHORTEST_TURN), LONGEST_TURN)
                loads = Counter(address for _, address in running.values())
                for turn, address in self._next_turns(queue, begun, loads):
                    arguments = (turn.job.to_json(), turn.start.to_arrays() if turn.start else {})
                    hint: dict[str, Any] = {"workers": [address], "allow_other_workers": True}
                    running[self._submit("play_turn", *arguments, seconds, **hint)] = turn, address
                if not running:
                    time.sleep(_POLL_SECONDS)
                for task in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    turn, _ = running.pop(task)
                    try:
                        begun += self._record(turn, self._reply(task), queue)
                    except KilledWorker as error:
                        if turn.is_alone:
                            queue.give_up(turn.job, _cause_of_deaths(turn.job, error))
                        else:
                            suspects.append(turn)
        finally:
            self._cancel(list(running))

    def close(self) -> None:
        """Let the cluster forget the study."""
        self._study.release()

    def _next_turns(
        self, queue: JobQueue, begun: list[Turn], loads: Counter[str]
    ) -> Iterator[tuple[Turn, str]]:
        """Take turns from `begun` and from the queue, and yield each with the worker to suggest.

        A worker keeps to the kernels that it has, and then takes one that no worker has. It
        compiles another worker's kernel only if it would be idle otherwise. A second turn waits
        behind each worker's first, so that the worker is busy while the caller saves a checkpoint.
        """
        passes = [
            (0, False),  # Idle workers take their own kernels, or new ones.
            (0, True),  # Those that are still idle take any.
            (1, False),  # Workers with one turn get a second.
        ]
        for load, takes_any in passes:
            for address in (x for x in self._workers if loads[x] == load):
                jobs = [turn.job for turn in begun] + queue.next_of_each_kernel()
                kernels = [job.first.structure for job in jobs]
                if not kernels:
                    return
                taken = set().union(*(self._kernels[other] for other in self._workers))
                own = [kernel for kernel in kernels if kernel in self._kernels[address]]
                choices = own or [x for x in kernels if takes_any or x not in taken]
                if not choices:
                    continue
                self._kernels[address].add(choices[0])
                loads[address] += 1
                if (index := kernels.index(choices[0])) < len(begun):
                    yield begun.pop(index), address
                elif job := queue.take(choices[0]):
                    yield Turn(job, queue.start(job)), address

    def _record(self, turn: Turn, reply: Reply, queue: JobQueue) -> list[Turn]:
        """Record what a turn has played. Return the job's next turn, if it needs another."""
        if reply.refusal:
            is_new = reply.address not in self._refusals
            self._refusals[reply.address] = reply.refusal
            self._workers = [address for address in self._workers if address != reply.address]
            if not self._workers and self._has_played <= self._refusals.keys():
                raise InputError(reply.refusal)
            if is_new:
                self._warn(f"{reply.refusal} The sweep goes on without that worker.")
            return [turn]
        self._has_played.add(reply.address)
        self._kernels[reply.address].add(turn.job.first.structure)
        progress = JobProgress.from_arrays(reply.value)
        queue.record(turn.job, progress)
        return [] if progress.is_finished(turn.job) else [Turn(turn.job, progress)]

    def _poll_workers(self) -> None:
        """Update the list of workers that can take part, and tell the user if it becomes empty."""
        if self._workers and time.monotonic() < self._polled_at + _POLL_SECONDS:
            return
        try:
            present = self._client.nthreads()
        except Exception:  # A client that has lost its scheduler raises nearly anything.
            raise RunError(_LOST) from None
        self._workers = sorted(present.keys() - self._refusals.keys())
        if not self._workers and not self._is_waiting:
            self._note("Waiting for a worker to join the Dask scheduler.")
        self._polled_at, self._is_waiting = time.monotonic(), not self._workers

    def _submit(self, function: str, *arguments: object, **placement: Any) -> Future[Any]:
        """Submit a call of a function in `dask_worker`, with the study and the request first."""
        request = [self._device, self._uses_cache, process_name()]
        executor = self._client.get_executor(pure=False, **placement)
        try:
            with _allowing_large_tasks():
                return executor.submit(self._task, function, self._study, request, *arguments)
        except (CancelledError, RuntimeError, OSError):
            raise RunError(_LOST) from None

    def _reply(self, task: Future[Any]) -> Reply:
        try:
            return Reply(*task.result())
        except CancelledError:
            raise RunError(_LOST) from None

    def _cancel(self, tasks: list[Future[Any]]) -> None:
        if self._client.status == "running":  # Otherwise each call would wait for the scheduler.
            for task in tasks:
                task.cancel()


def _task_for(version: str, digest: str) -> Callable[..., tuple[str, str, object]]:
    """Return the function that every task runs. It returns the fields of a `Reply`.

    A nested function is sent as code, and not by its name. So the scheduler needs no copy of this
    package, and a worker can say that its own copy differs before it runs any of it.
    """

    def npg_task(
        function: str, study: bytes, request: list[Any], *arguments: object
    ) -> tuple[str, str, object]:
        from distributed import get_worker

        worker, found = get_worker(), "no npg-jax"
        address = f" at {worker.address}" * (worker.name != worker.address)
        name = f"The Dask worker {str(worker.name)!r}{address}"
        try:
            import npg_jax

            found = f"npg-jax {npg_jax.__version__}"
            if npg_jax.__version__ == version:
                found = f"another build of {found}"
                from npg_jax.config.fingerprints import package_digest

                if package_digest() == digest:
                    found = ""
        except ImportError:
            pass
        if found:
            problem = f"{name} has {found}, and this process has npg-jax {version}."
            return worker.address, f"{problem} Install the same there, and restart it.", None

        from npg_jax.run import dask_worker

        try:
            value = getattr(dask_worker, function)(study, dask_worker.Request(*request), *arguments)
        except dask_worker.UnfitWorkerError as error:
            return worker.address, f"{name} {error}", None
        return worker.address, "", value

    return npg_task


@contextmanager
def _allowing_large_tasks() -> Iterator[None]:
    """Switch off Dask's advice to scatter large arguments. Scattered data dies with its worker."""
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        yield


def _cause_of_deaths(job: Job, error: KilledWorker) -> str:
    return (
        f"Policy {job.first.policy!r} in {job.first.scenario!r} killed every Dask worker that "
        f"played it, and the last was {str(error.last_worker.name)!r}. Their logs say whether "
        "memory ran out or the code crashed. Give them more memory or lower block_size, or mend "
        "the code."
    )
