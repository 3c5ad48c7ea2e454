"""What is known of the workers and of the service as a whole."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from rectv_jobs.job import Described, DeviceKind, Status
from rectv_jobs.store.records import Lane

# Counters that only rise, until Redis loses its data.
TOTALS = (
    "submitted",
    "successful",
    "failed",
    "dismissed",
    "parts_solved",
    "work_seconds",
    "steps_lost",
    "callbacks_delivered",
    "callbacks_failed",
)


class Worker(Described):
    """A living worker."""

    name: str
    host: str

    machine: str = ""
    """The same for workers that share their memory, even from different containers."""

    device: DeviceKind

    slots: int
    """How many steps it can run at once."""

    busy: int = 0

    memory_bytes: int
    """What each slot has to work in, unless other workers share the machine."""

    gpu_bytes: int | None = None
    """What each slot has of its GPU."""

    starting: bool = False
    """Whether it has yet to load its kernels, which its very first start compiles."""

    problem: str | None = None
    """Why it takes no jobs, if it does not."""

    def serves(self, lane: Lane) -> bool:
        return self.problem is None and lane in ("any", self.device)


class Backlog(Described):
    """Work that waits for a worker."""

    jobs: int
    """Jobs whose status is `accepted`."""

    parts: int
    """Steps that a free worker could take now, of any job."""

    waiting_for_room: int = 0
    """Those of `jobs` that wait for room on the server's disk."""

    seconds_left: float | None = None
    """Until all is done that can run now, if the waiting jobs are like the last few. Null while
    there is no worker, or no job to judge by."""


class Fleet(Described):
    """The workers, and the work that waits for them."""

    workers: list[Worker]
    queue: Backlog


def slot_memories(workers: Sequence[Worker], lane: Lane) -> list[tuple[int, int | None]]:
    """The bytes of the host and of the GPU that the slots have which could take a job."""
    slots = Counter[str]()
    for worker in workers:
        slots[worker.machine] += worker.slots
    # Each worker counts all of its machine's memory as its own.
    able = (worker for worker in workers if worker.serves(lane))
    return [(w.memory_bytes * w.slots // slots[w.machine], w.gpu_bytes) for w in able]


@dataclass(frozen=True)
class Statistics:
    jobs: dict[Status, int]  # stored now
    stored_bytes: int
    fleet: Fleet
    free_bytes: int  # on the home's disk
    totals: dict[str, float]  # one for each of `TOTALS`
