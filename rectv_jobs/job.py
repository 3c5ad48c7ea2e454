"""What is asked for, and what is known of it."""

import hashlib
import json
import re
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from rectv_core.parameters import Parameters
from rectv_core.parameters.base import Model

Status = Literal["accepted", "running", "successful", "failed", "dismissed"]

_NOT_TEXT = re.compile(r"[\x00\ud800-\udfff]")


class Submission(Model):
    """A request to reconstruct a scan."""

    scan: Annotated[str, Field(min_length=1, max_length=4096)]
    """A file or folder on the server, inside a data root. May be relative to a root."""

    parameters: Parameters = Parameters()

    name: Annotated[str, Field(max_length=1000)] | None = None
    """Any label that helps you to find the job again."""

    def fingerprint(self) -> str:
        """Equal for requests that mean the same, however they were spelt."""
        meaning = json.dumps(self.model_dump(mode="json", exclude_defaults=True), sort_keys=True)
        return hashlib.sha256(meaning.encode()).hexdigest()

    @field_validator("parameters", mode="before")
    @classmethod
    def _null_is_none_given(cls, parameters: Any) -> Any:
        return {} if parameters is None else parameters

    @field_validator("*", mode="before")
    @classmethod
    def _holds_only_text(cls, value: Any) -> Any:
        """JSON can spell strings that no path, store or response can hold."""
        pending = [value]
        while pending:
            match pending.pop():
                case dict() as members:
                    pending += [*members, *members.values()]
                case list() as items:
                    pending += items
                case str() as text if _NOT_TEXT.search(text):
                    raise ValueError("must not contain NUL characters or lone surrogates")
        return value


class Result(BaseModel):
    """What a successful job made."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    shape: tuple[int, int, int, int]
    """Frames, rows, y and x of the volume."""

    parameters: dict[str, Any]
    """Every parameter as it was used. Submitted again, they repeat the run."""

    iterations: int
    seconds: float


class Job(BaseModel):
    """A reconstruction and how far it has got."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    id: str
    name: str | None = None
    scan: str

    parameters: dict[str, Any]
    """As submitted."""

    status: Status

    message: str
    """What is happening, or why the job failed."""

    progress: float = 0
    """From 0 to 100."""

    stage: str | None = None
    """While running: `preparing`, `reading`, `solving` or `writing`."""

    iteration: int | None = None

    iterations: int | None = None
    """The most that `iteration` can reach."""

    seconds_left: float | None = None

    attempt: int = 0
    """How many times a worker has started the job."""

    created: datetime
    started: datetime | None = None
    finished: datetime | None = None
    warnings: list[str] = []
    result: Result | None = None


class JobPage(BaseModel):
    """Jobs, newest first."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    jobs: list[Job]

    total: int
    """How many jobs pass the filter, on all pages."""

    next_cursor: str | None
    """Pass as `cursor` to get the next page. Null on the last."""
