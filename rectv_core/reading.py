"""Reading parts in the background, so that the caller can solve, report or give up meanwhile."""

from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import replace
from threading import Event
from typing import Self

from rectv_core.arrays import Array, Indices
from rectv_core.parts import Measurements, read_part
from rectv_core.planning.plan import Part, Plan
from rectv_core.scans.scan import Scan, Stack


class Reader:
    """Leaving its block abandons a read that is under way."""

    def __init__(self, scan: Scan, plan: Plan) -> None:
        self._stopped, self._plan = Event(), plan
        self._scan = replace(scan, projections=_Interruptible(scan.projections, self._stopped))
        self._thread = ThreadPoolExecutor(1, "rectv-read")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopped.set()
        self._thread.shutdown()

    def start(self, part: Part) -> Future[Measurements]:
        return self._thread.submit(read_part, self._scan, self._plan, part)


class _Interruptible:
    """Projections whose reader gives up at its next block once the job has ended."""

    def __init__(self, stack: Stack, stopped: Event) -> None:
        self.shape, self.dtype = stack.shape, stack.dtype
        self._stack, self._stopped = stack, stopped

    def read(self, images: Indices, rows: slice) -> Array:
        if self._stopped.is_set():
            raise CancelledError
        return self._stack.read(images, rows)
