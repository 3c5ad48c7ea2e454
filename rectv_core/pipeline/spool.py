"""Writing on a thread of its own, so that the device can go on to the next part."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

from rectv_core.common.arrays import Floats
from rectv_core.common.progress import Meter
from rectv_core.pipeline.writing import Output
from rectv_core.planning.plan import Plan
from rectv_core.results.file import Volume

_FEWEST_PLANES = 4


class Spool:
    """Holds planes until they are written: as many as the solution of one part has.

    A plane must not be changed once it is handed over. Leaving the block drops those that are left.
    """

    def __init__(self, plan: Plan, meter: Meter) -> None:
        rows, frames = (max(len(p.kept) for p in each) for each in (plan.slabs, plan.windows))
        self._room = max(_FEWEST_PLANES, rows * frames * (len(plan.parts) > 1))
        self._meter, self._thread = meter, ThreadPoolExecutor(1, "rectv-write")
        self._pending: deque[Future[None]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._thread.shutdown(cancel_futures=True)

    def to(self, out: Output) -> Output:
        motion = None if out.motion is None else _Spooled(self, out.motion)
        return Output(_Spooled(self, out.volume), motion)

    def put(self, volume: Volume, place: tuple[int, int], plane: Floats) -> None:
        self.drain(self._room - 1)
        self._pending.append(self._thread.submit(volume.__setitem__, place, plane))

    def drain(self, keep: int = 0) -> None:
        """Wait until no more than `keep` planes are left. This raises a write's error."""
        while len(self._pending) > keep or (self._pending and self._pending[0].done()):
            if not (oldest := self._pending.popleft()).done():
                self._meter.wait_for(oldest, "writing")
            oldest.result()


@dataclass(frozen=True)
class _Spooled:
    spool: Spool
    volume: Volume

    def __setitem__(self, place: tuple[int, int], plane: Floats) -> None:
        self.spool.put(self.volume, place, plane)
