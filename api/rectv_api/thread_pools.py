"""Threads for blocking work, in separate pools so that slow work of one kind delays no other."""

from collections.abc import AsyncIterator, Callable, Iterator
from typing import TypeVar, TypeVarTuple

from anyio import CapacityLimiter, to_thread

Arguments = TypeVarTuple("Arguments")
Outcome = TypeVar("Outcome")


class ThreadPool:
    def __init__(self, threads: int) -> None:
        self._limiter = CapacityLimiter(threads)

    async def run(self, work: Callable[[*Arguments], Outcome], *arguments: *Arguments) -> Outcome:
        return await to_thread.run_sync(work, *arguments, limiter=self._limiter)

    async def stream(self, blocks: Iterator[bytes]) -> AsyncIterator[bytes]:
        """Holds a thread while a block is made, and not while a slow client takes it."""
        while (block := await self.run(lambda: next(blocks, None))) is not None:
            yield block
