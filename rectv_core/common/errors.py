"""Failures that the user can mend."""


class RectvError(Exception):
    """Bad input or a lack of resources. The message names the cause and the remedy."""


class ScanError(RectvError):
    """The scan, or a file it needs, is missing, unreadable, inconsistent or ambiguous."""


class OutsideRootsError(ScanError):
    """A path leads outside the folders that may be read."""


class ParameterError(RectvError):
    """A well-formed parameter does not suit this scan or this machine."""

    def __init__(self, field: str, problem: str) -> None:
        super().__init__(field, problem)
        self.field = field
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.field}: {self.problem}"
