"""How a reconstruction tells its caller where it has got to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

Stage = Literal["preparing", "reading", "solving", "writing"]


@dataclass(frozen=True)
class Progress:
    """One moment of a reconstruction. Stages recur when the job is divided into parts."""

    stage: Stage
    percent: float  # of the whole job; it never falls
    iteration: int | None = None  # of the part being solved
    iterations: int | None = None  # the most that the part may take
    seconds_left: float | None = None


# Called on the caller's thread, at least once an iteration. Whatever it raises ends the
# reconstruction, leaves no result behind and reaches the caller: that is how to cancel.
Reporter = Callable[[Progress], None]


def report_nothing(progress: Progress) -> None:
    """The reporter of a caller who does not watch."""
