"""Failures that the user can mend."""

from collections.abc import Iterator
from contextlib import contextmanager


class RectvError(Exception):
    """Bad input or a lack of resources. The message names the cause and the remedy."""


class ScanError(RectvError):
    """The scan, or a file it needs, is missing, unreadable, inconsistent or ambiguous."""


class OutsideRootsError(ScanError):
    """A path leads outside the folders that may be read. `field` is what named it."""

    def __init__(self, message: str, field: str = "scan") -> None:
        super().__init__(message, field)
        self.field = field

    def __str__(self) -> str:
        return str(self.args[0])


class NoRoomError(RectvError):
    """A result needs more bytes than are free."""

    def __init__(self, message: str, needed: int = 0) -> None:
        super().__init__(message)
        self.needed = needed


class ParameterError(RectvError):
    """A well-formed parameter does not suit this scan or this machine."""

    def __init__(self, field: str, problem: str) -> None:
        super().__init__(field, problem)
        self.field = field
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.field}: {self.problem}"


class SeriousWarning(str):
    """A warning that the picture may be wrong. Those come first."""


@contextmanager
def blaming_reference() -> Iterator[None]:
    """Name `reference` in the block's errors, which would otherwise seem to be the scan's."""
    try:
        yield
    except OutsideRootsError as error:
        raise OutsideRootsError(f"reference: {error}", "reference") from error
    except (ScanError, ParameterError) as error:
        raise ParameterError("reference", str(error)) from error
