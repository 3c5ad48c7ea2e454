"""Sharing a kernel's loop between threads.

Every thread calls the same kernel once, without the interpreter's lock, and takes turns of its loop
from a common counter until none is left. Numba's own parallel loops would need OpenMP or TBB to be
safe in a threaded worker, and deal out equal shares, which leaves the quicker threads idle.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from rectv_core.common.arrays import Array
from rectv_core.devices.cpu.compiling import inline


@intrinsic
def take(typing: Any, turns: Any, count: Any) -> Any:
    """In a kernel: the first of `count` consecutive turns that no other thread will get.

    Numba cannot compile `while (turn := take(...))`, so callers spell that out.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        counter = context.make_array(turns)(context, builder, values[0]).data
        return builder.atomic_rmw("add", counter, values[1], "monotonic")

    return types.int64(turns, types.int64), emit


@inline
def take_in_runs(turns: Array, last: int, run: int) -> int:
    """The turn after `last`, or the first of another `run` of them. Begin with −1."""
    return last + 1 if (last + 1) % run else take(turns, run)


class ThreadPool:
    """The calling thread and its helpers."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._executor = ThreadPoolExecutor(max(1, threads - 1), "rectv-cpu")

    def run(self, kernel: Callable[..., None], *arguments: object) -> None:
        """Call `kernel(*arguments, turns)` on every thread."""
        turns = np.zeros(1, np.int64)
        helpers = [
            self._executor.submit(kernel, *arguments, turns) for _ in range(self.threads - 1)
        ]
        try:
            kernel(*arguments, turns)
        finally:
            begun = [helper for helper in helpers if not helper.cancel()]
            wait(begun)
        for helper in begun:
            helper.result()
