"""Which workers of a Dask cluster can take part in a sweep, and what the user is told of the rest.

A worker is left out if it cannot play the study, if it keeps raising errors, or while Dask has
paused it for lack of memory. The sweep ends only when that leaves no worker.
"""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from distributed import Client

from npg_jax.errors import InputError, RunError, size

POLL_SECONDS = 0.5
"""How often the scheduler is asked which workers it has."""
LONGEST_PAUSE = 10.0
"""The seconds for which a paused worker may run nothing, before it is not expected to resume."""
LOST = (
    "the Dask scheduler has stopped, or has dropped the sweep's tasks. Start it again, and run the "
    "same command. A sweep with an output folder then resumes."
)
_MOST_ERRORS = 3  # A worker is left out once so many of its tasks in a row have raised.
_GOES_ON = "The sweep goes on without that worker."
_ENDS = "No other worker can play. A sweep with an output folder resumes with the same command."


class Roster:
    """The workers of a cluster, as one sweep sees them.

    Args:
        client: The connection to the cluster.
        note: Tells the user that the sweep is waiting.
        warn: Shows a warning to the user.

    Attributes:
        ready: The addresses of the workers that can be given a task now.
        stalled: The addresses of the paused workers that are not expected to resume.
    """

    def __init__(self, client: Client, note: Callable[[str], None], warn: Callable[[str], None]):
        self._client, self._note, self._warn = client, note, warn
        self.ready: list[str] = []
        self.stalled: list[str] = []
        self._present: dict[str, Any] = {}  # What the scheduler says of each worker.
        self._names: dict[str, str] = {}
        self._left_out: set[str] = set()
        self._has_played: set[str] = set()
        self._errors = Counter[str]()
        self._idle_since: dict[str, float] = {}  # Of paused workers.
        self._warned: set[tuple[str, str]] = set()
        self._polled_at = -POLL_SECONDS
        self._is_waiting = False

    def poll(self) -> None:
        """Update the lists of workers if that is due, and tell the user of any reason to wait."""
        if self.ready and time.monotonic() < self._polled_at + POLL_SECONDS:
            return
        self._update()
        for address in self.stalled:
            if address in self._left_out:
                continue
            limit = size(self._present[address]["memory_limit"])
            problem = (
                f"{self.name(address)} has been paused by Dask, because it uses most of its memory "
                f"limit of {limit}. Start it with a higher --memory-limit, of at least 2GB."
            )
            if self._remaining() <= set(self.stalled):
                raise RunError(f"{problem} {_ENDS}")
            self._warn_once(address, "paused", f"{problem} {_GOES_ON}")
        if not self._remaining() and not self._is_waiting:
            self._note("Waiting for a worker to join the Dask scheduler.")
        self._is_waiting = not self._remaining()

    def name(self, address: str) -> str:
        """Return the words that begin a sentence about a worker."""
        if address not in self._names:
            self._update()
        name = self._names.get(address, address)
        return f"The Dask worker {name!r}" + f" at {address}" * (name != address)

    def note_success(self, address: str) -> None:
        """Take note that a worker has played a turn."""
        self._has_played.add(address)
        del self._errors[address]

    def note_refusal(self, address: str, reason: str) -> None:
        """Leave out a worker that cannot play the study. Raise if none has been found that can."""
        problem = f"{self.name(address)} {reason}"
        self._leave_out(address)
        if not self._remaining() and self._has_played <= self._left_out:
            raise InputError(problem)
        self._warn_once(address, "refused", f"{problem} {_GOES_ON}")

    def note_error(self, address: str, error: str) -> None:
        """Count a worker's error, and leave it out after several. Raise if it was the last one."""
        if address in self._left_out:  # Dask may still move a task to it.
            return
        problem = f"{self.name(address)} raised {error}. Its log has the details."
        self._errors[address] += 1
        if self._errors[address] >= _MOST_ERRORS:
            self._leave_out(address)
            if not self._remaining():
                raise RunError(f"{problem} {_ENDS}")
        rule = f"The work is tried again, and {_MOST_ERRORS} errors in a row leave a worker out."
        self._warn_once(address, "raised", f"{problem} {rule}")

    def _remaining(self) -> set[str]:
        """The workers that are present and have not been left out. They may be paused."""
        return self._present.keys() - self._left_out

    def _leave_out(self, address: str) -> None:
        self._left_out.add(address)
        self._update()

    def _warn_once(self, address: str, subject: str, message: str) -> None:
        if (address, subject) not in self._warned:
            self._warned.add((address, subject))
            self._warn(message)

    def _update(self) -> None:
        try:
            self._present = self._client.scheduler_info(n_workers=-1)["workers"]
        except Exception:  # A client that has lost its scheduler raises nearly anything.
            raise RunError(LOST) from None
        if self._client.status != "running":  # It may also answer with what it knew before.
            raise RunError(LOST)
        self._polled_at = now = time.monotonic()
        self._names |= {address: str(worker["name"]) for address, worker in self._present.items()}
        self.ready = sorted(x for x in self._remaining() if self._present[x]["status"] == "running")
        # A paused worker finishes the task that it is running, and starts no other.
        self._idle_since = {
            address: self._idle_since.get(address, now)
            for address, worker in self._present.items()
            if worker["status"] == "paused"
            and not worker["metrics"].get("task_counts", {}).get("executing")
        }
        self.stalled = [x for x, since in self._idle_since.items() if now - since > LONGEST_PAUSE]
