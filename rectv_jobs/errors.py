"""Refusals of the job service."""

from rectv_core.errors import RectvError


class UnknownJobError(RectvError):
    def __init__(self, job_id: str) -> None:
        super().__init__(f"There is no job {job_id!r}. It may have been deleted.")


class ConflictError(RectvError):
    """The request is sound, but does not suit the state of the job."""


class BrokerError(RectvError):
    """Redis is down, frozen or refusing. Trying again later may work."""

    def __init__(self, cause: object) -> None:
        super().__init__(f"The broker is not available: {str(cause).rstrip('.')}.")
