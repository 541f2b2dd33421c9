"""The runner that plays a study's jobs on a Dask cluster.

Each task is one turn of a job, as `dask_worker` describes, and the caller saves the checkpoint that
it returns. Dask moves the data, and reruns the tasks of a worker that is lost. This module decides
only which jobs to submit next, and which worker to suggest for each. It keeps two tasks submitted
for each worker, so memory does not grow with the number of jobs. `dask_roster` says which
workers can take part.

Only a sweep on Dask imports this module.
"""

import inspect
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import dask
import jax
from distributed import Client, KilledWorker

import npg_jax
from npg_jax.config.study import Study
from npg_jax.engine.machine import check_kind, process_name
from npg_jax.engine.rules import Rules
from npg_jax.errors import InputError, RunError
from npg_jax.plugins import pickling
from npg_jax.plugins.fingerprints import package_digest
from npg_jax.run import dask_task
from npg_jax.run.checkpoints import JobProgress
from npg_jax.run.dask_roster import LOST, POLL_SECONDS, Roster
from npg_jax.run.dask_worker import SHARED_SETTINGS, pack, unpack
from npg_jax.run.jobs import Hardware, Job
from npg_jax.run.queue import JobQueue
from npg_jax.run.resources import check_memory

SHORTEST_TURN, LONGEST_TURN = 2.0, 30.0
"""The limits on a turn's seconds of play. Turns begin short, so that progress shows soon."""
_GREETING_SECONDS = 20  # How long the other workers may take to answer, once the first has.
_MOST_DROPS = 3
_TASK_SOURCE = inspect.getsource(dask_task)
_RUN_TASK = "exec(source, globals()) or run_task(*arguments)"


class Reply(NamedTuple):
    """What a task returns."""

    address: str
    """The address of the worker that ran the task."""
    refusal: str
    """Why that worker cannot take part, in words that go on from its name, or an empty string."""
    error: str
    """The error that the task raised, or an empty string."""
    value: Any
    """What the function of `dask_worker` returned."""


class Turn(NamedTuple):
    """A job, with the progress that its next turn goes on from."""

    job: Job
    start: JobProgress | None
    is_alone: bool = False
    """Whether no other turn is submitted beside this one, so that a worker's death is its fault."""
    drops: int = 0
    """How often Dask has cancelled the turn unasked."""


class Submitted(NamedTuple):
    """A turn that Dask has been given."""

    turn: Turn
    address: str
    """The worker that was suggested. Dask may choose another."""
    key: str
    """Dask's name for the task."""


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
        self._client, self._roster = client, Roster(client, note, warn)
        self._device, self._uses_cache = device, uses_cache
        self._expected = [_shared_python(client), npg_jax.__version__, package_digest()]
        self._pickled_study = pickling.dumps(study)
        self._send_study()
        self._kernels = defaultdict[str, set[Rules]](set)  # What each worker was given.

    def __str__(self) -> str:
        count = len(self._roster.ready)
        return f"{count} Dask worker{'s' * (count > 1)}" if count else "a Dask cluster"

    @cached_property
    def hardware(self) -> Hardware:
        """Wait for a first worker, check those that are there, and describe the largest."""
        described: list[tuple[int, str]] = []
        while not described:
            described = self._greet()
        self._roster.poll()
        self._device = "gpu" if any(kind == "gpu" for _, kind in described) else "cpu"
        devices = max(count for count, kind in described if kind == self._device)
        return Hardware(devices, self._device, hosts=None)

    def play(self, queue: JobQueue) -> None:
        """Play every job in the queue. If no worker is left, wait for one to join.

        When several workers die with a task, Dask gives up that task and any that waited beside it.
        Their jobs are tried again at the end, one at a time, to find which of them is the cause.
        """
        running: dict[Future[Any], Submitted] = {}
        begun: list[Turn] = []
        suspects: list[Turn] = []
        started = time.monotonic()
        try:
            while running or begun or suspects or queue.next_of_each_kernel():
                suspects = [turn for turn in suspects if not queue.has_given_up(turn.job)]
                if suspects and not (running or begun or queue.next_of_each_kernel()):
                    begun.append(suspects.pop(0)._replace(is_alone=True))
                self._roster.poll()
                begun += self._withdraw_stalled(running)
                seconds = min(max((time.monotonic() - started) / 4, SHORTEST_TURN), LONGEST_TURN)
                loads = Counter(submitted.address for submitted in running.values())
                for turn, address in self._next_turns(queue, begun, loads):
                    arguments = (turn.job.to_json(), pack(turn.start), seconds)
                    hint: dict[str, Any] = {"workers": [address], "allow_other_workers": True}
                    task, key = self._submit("play_turn", *arguments, **hint)
                    running[task] = Submitted(turn, address, key)
                if not running:
                    time.sleep(POLL_SECONDS)
                done = wait(running, POLL_SECONDS, FIRST_COMPLETED).done
                # Errors in a row are counted, so replies are read in the order of their tasks.
                for task in [task for task in running if task in done]:
                    turn, address, _ = running.pop(task)
                    try:
                        begun += self._record(turn, _reply(task, address), queue)
                    except CancelledError:
                        begun.append(self._after_drop(turn))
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

    def _send_study(self) -> None:
        """Send the study as a task's result, which reaches each worker once and outlives it."""
        with _allowing_large_tasks():
            self._study = self._client.submit(bytes, self._pickled_study, pure=False)

    def _after_drop(self, turn: Turn) -> Turn:
        """Return a turn that Dask has cancelled, to be tried again if the scheduler is still there.

        Dask may cancel a turn when a cluster's only worker retires. The study is sent again, in
        case it was lost with that worker.
        """
        if turn.drops >= _MOST_DROPS or self._client.status != "running":
            raise RunError(LOST) from None
        try:
            self._send_study()
        except (RuntimeError, OSError):
            raise RunError(LOST) from None
        return turn._replace(drops=turn.drops + 1)

    def _greet(self) -> list[tuple[int, str]]:
        """Ask the workers for their devices. Return the answers of those that raised no error."""
        roster = self._roster
        roster.poll()
        # A task for any worker also makes an adaptive cluster start one.
        asked = {self._submit("describe")[0]: ""}
        asked |= {self._submit("describe", workers=[x])[0]: x for x in roster.ready}
        replies, killed = [], None
        try:
            while not wait(asked, POLL_SECONDS, FIRST_COMPLETED).done:
                roster.poll()
                if roster.stalled and set(roster.ready) - set(asked.values()):
                    return []  # The tasks may all wait on stalled workers, and another has joined.
            for task in wait(asked, _GREETING_SECONDS).done:
                try:
                    replies.append(_reply(task, asked[task]))
                except CancelledError:
                    raise RunError(LOST) from None
                except KilledWorker as error:
                    killed = error.last_worker.name
        finally:
            self._cancel(list(asked))
        if refusals := sorted(
            {f"{roster.name(x.address)} {x.refusal}" for x in replies if x.refusal}
        ):
            others = f" In all, {len(refusals)} workers are refused." * (len(refusals) > 1)
            raise InputError(refusals[0] + others)
        for address, raised in {
            x.address: x.error for x in replies if x.address and x.error
        }.items():
            roster.note_error(address, raised)
        described = [reply.value for reply in replies if not reply.error]
        if killed is not None and not described:
            raise RunError(
                f"the Dask worker {killed} died as it started JAX. Give each worker at least 2 GB "
                "of memory with --memory-limit, and see its log."
            )
        return described

    def _withdraw_stalled(self, running: dict[Future[Any], Submitted]) -> list[Turn]:
        """Cancel and return the turns that wait on stalled workers, where Dask would leave them."""
        if not (self._roster.stalled and running):
            return []
        try:
            keys = set().union(*self._client.processing(self._roster.stalled).values())
        except Exception:  # A worker has just left, or the next poll finds that the scheduler has.
            return []
        tasks = [task for task, submitted in running.items() if submitted.key in keys]
        self._cancel(tasks)
        return [running.pop(task).turn for task in tasks]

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
            for address in (x for x in self._roster.ready if loads[x] == load):
                jobs = [turn.job for turn in begun] + queue.next_of_each_kernel()
                kernels = [job.first.rules for job in jobs]
                if not kernels:
                    return
                taken = set().union(*(self._kernels[other] for other in self._roster.ready))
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
            self._roster.note_refusal(reply.address, reply.refusal)
            return [turn]
        if reply.error:
            self._roster.note_error(reply.address, reply.error)
            return [turn]
        self._roster.note_success(reply.address)
        self._kernels[reply.address].add(turn.job.first.rules)
        progress = unpack(reply.value)
        queue.record(turn.job, progress)
        return [] if progress.is_finished(turn.job) else [Turn(turn.job, progress)]

    def _submit(
        self, function: str, *arguments: object, **placement: Any
    ) -> tuple[Future[Any], str]:
        """Submit a call of a function in `dask_worker`, and return its future and its key.

        The scheduler unpickles the arguments, so they must all be of Python's built-in types.
        """
        settings = {name: getattr(jax.config, f"jax_{name}") for name in SHARED_SETTINGS}
        request = [self._device, self._uses_cache, process_name(), settings]
        everything = [self._expected, function, self._study, request, *arguments]
        names = {"source": _TASK_SOURCE, "arguments": everything}
        executor = self._client.get_executor(**placement)
        key = f"npg_{function}-{uuid.uuid4().hex}"
        try:
            with _allowing_large_tasks():
                return executor.submit(eval, _RUN_TASK, names, key=key), key
        except (CancelledError, RuntimeError, OSError):
            raise RunError(LOST) from None

    def _cancel(self, tasks: list[Future[Any]]) -> None:
        if self._client.status == "running":  # Otherwise each call would wait for the scheduler.
            for task in tasks:
                task.cancel()


def _shared_python(client: Client) -> str:
    """Return this process's minor version of Python, or raise if the scheduler has another."""
    try:
        versions: Any = client.get_versions()
    except Exception:  # A client that has lost its scheduler raises nearly anything.
        raise RunError(LOST) from None
    ours, theirs = (dask_task.minor_python(versions[role]) for role in ("client", "scheduler"))
    if ours != theirs:
        raise InputError(
            f"The Dask scheduler has Python {theirs}, and this process has Python {ours}. Dask "
            f"needs the same on both, so start the scheduler with Python {ours}."
        )
    return ours


def _reply(task: Future[Any], suggested: str) -> Reply:
    """Return a task's reply. An error within Dask is put down to the suggested worker."""
    try:
        return Reply(*task.result())
    except (CancelledError, KilledWorker):
        raise
    except Exception as error:
        return Reply(suggested, "", dask_task.summary(error), None)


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
