"""How much one measurement may read, so that it takes seconds and holds up nobody else."""

from rectv_core.common.errors import ParameterError

# Each counts all the frames that are measured.
MOST_VOXELS = 250_000_000
MOST_SLICES = 100_000
MOST_POINTS = 4_000_000  # of a line, which are all sent


def require_at_most(most: int, count: int, things: str, field: str) -> None:
    if count > most:
        raise ParameterError(
            field,
            f"this reads {count:,} {things} over all its frames, and the limit is {most:,}. "
            "Make it smaller, or ask for fewer `frames`.",
        )
