"""Reading users' scans in other processes: a damaged file can crash or hang the HDF5 library."""

import math
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

import anyio
from anyio import to_process
from starlette.exceptions import HTTPException

from rectv_api.scans.sources import Source
from rectv_core.common.errors import ScanError
from rectv_core.parameters import Parameters
from rectv_core.pipeline.inspection import ImageKind, scan_image
from rectv_core.scans.opening import open_scan
from rectv_core.scans.scan import Scan

T = TypeVar("T")

_PROCESSES = 3  # the page asks for an inspection and two images at once


class Readers:
    """A small pool. Its processes start on demand, and one that overruns is killed."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._free_processes = anyio.Semaphore(_PROCESSES)
        self._limiter = anyio.CapacityLimiter(_PROCESSES)  # AnyIO's own would count the cores

    async def read(
        self, work: Callable[[Scan, Parameters], T], source: Source, parameters: Parameters
    ) -> T:
        """Return what `work`, which must pickle, makes of the scan. Call this within `reserved`."""
        try:
            with anyio.fail_after(self._seconds):
                task = work, source, parameters, self._seconds
                return await to_process.run_sync(
                    _read, *task, cancellable=True, limiter=self._limiter
                )
        except TimeoutError:
            raise ScanError(
                f"Reading {source.path.name} took more than {self._seconds:g} s, and was stopped. "
                "Select fewer `rows` or `half_turns`, or submit it as a job, which has no limit."
            ) from None
        except (anyio.BrokenWorkerProcess, MemoryError):
            raise ScanError(
                f"Reading {source.path.name} crashed: the file is damaged, or needs more memory "
                "than the server has. Check it with `rectv inspect`."
            ) from None

    @asynccontextmanager
    async def reserved(self) -> AsyncIterator[None]:
        """Wait for a free process, so that the wait does not count against the time for reading."""
        try:
            with anyio.fail_after(self._seconds):
                await self._free_processes.acquire()
        except TimeoutError:
            detail = "The server is busy reading other scans. Try again shortly."
            raise HTTPException(429, detail, {"Retry-After": "10"}) from None
        try:
            yield
        finally:
            self._free_processes.release()


def png_of(scan: Scan, parameters: Parameters, kind: ImageKind, index: int | None) -> bytes:
    return scan_image(scan, parameters, kind, index).encode("png")


def _read(
    work: Callable[[Scan, Parameters], T],
    source: Source,
    parameters: Parameters,
    seconds: float,
) -> T:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the API, which then stops us
    signal.alarm(math.ceil(seconds) + 1)  # ends a hung reader even if the API has been killed
    try:
        with open_scan(source.path, parameters, source.roots, reference=source.reference) as scan:
            return work(scan, parameters)
    finally:
        signal.alarm(0)
