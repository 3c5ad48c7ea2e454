"""The parts that one slot has in hand take turns at its device and at the disk."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rectv_core.common.progress import Pause

_LOOK_SECONDS = 0.5


class Turns:
    """One part's place in the line: it does each thing once the part before it has done that.

    `call_next` is told when the part gets the device, and `gives_way` is asked before, with whether
    it still has to wait. The defaults suit a step that runs alone.
    """

    def __init__(
        self,
        before: "Turns | None" = None,
        call_next: Callable[["Turns"], None] = lambda _: None,
        gives_way: Callable[[bool], bool] = lambda _: False,
    ) -> None:
        self._before, self._call_next, self._gives_way = before, call_next, gives_way
        self._left_device, self._ended = threading.Event(), threading.Event()
        self._solved = False

    @contextmanager
    def on_device(self) -> Iterator[None]:
        """Raises `Pause` if the part had better be handed back."""
        if before := self._before:
            while not before._left_device.wait(_LOOK_SECONDS):
                if self._gives_way(True):
                    raise Pause
            # What stopped the part before may have spoilt the device.
            if not before._solved or self._gives_way(False):
                raise Pause
        self._call_next(self)
        try:
            yield
            self._solved = True
        finally:
            self._left_device.set()

    def wait_for_disk(self) -> None:
        if self._before:
            self._before._ended.wait()
            self._before = None

    def end(self) -> None:
        self._left_device.set()
        self._ended.set()
