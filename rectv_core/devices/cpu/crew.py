"""Sharing a loop between threads.

Numba's own parallel loops cannot call SciPy's FFT, spin against its threads, and do not survive
a fork; plain threads around kernels that release the interpreter's lock have none of these faults.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

Share = tuple[int, int]


def shares(start: int, stop: int, size: int) -> list[Share]:
    """`[start, stop)` in pieces of at most `size`."""
    return [(first, min(first + size, stop)) for first in range(start, stop, size)]


class Crew:
    """The calling thread and its helpers."""

    def __init__(self, threads: int) -> None:
        self.threads, self._helpers = threads, threads - 1
        self._pool = ThreadPoolExecutor(max(1, self._helpers), "rectv-cpu")

    def run(self, task: Callable[[int, int], None], work: Sequence[Share]) -> None:
        """Call `task(first, last)` for every share; each thread takes the next when it is free."""
        queue = iter(work)

        def drain() -> None:
            for share in queue:
                task(*share)

        helpers = [self._pool.submit(drain) for _ in range(min(self._helpers, len(work) - 1))]
        try:
            drain()
        finally:
            wait(helpers)
        for helper in helpers:
            helper.result()
