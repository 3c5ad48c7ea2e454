"""What is asked for."""

import hashlib
import json
import re
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from rectv_core.parameters import Parameters
from rectv_core.parameters.base import NUMERIC, Model
from rectv_core.parameters.sweep import Sweep

Priority = Literal["high", "normal", "low"]

_NOT_TEXT = re.compile(r"[\x00\ud800-\udfff]")


class Callback(Model):
    """Where to post the job once it has ended."""

    url: Annotated[str, Field(min_length=1, max_length=2048)]
    """An http or https address, on a host that the operator has allowed."""

    secret: Annotated[str, Field(min_length=1, max_length=1000, repr=False)]
    """Signs the message. It is never shown again."""


class Submission(Model):
    """A request to reconstruct a scan."""

    scan: Annotated[str, Field(min_length=1, max_length=4096)]
    """A file or folder on the server, inside a data root. May be relative to a root."""

    parameters: Parameters = Parameters()

    name: Annotated[str, Field(max_length=1000)] | None = None
    """Any label that helps you to find the job again."""

    priority: Priority | None = None
    """When absent, `high` for a sweep or a single slice, and `normal` otherwise."""

    wait_for_scan: Annotated[float, Field(ge=0, le=604_800), NUMERIC] | None = None
    """The most seconds to wait for a scan that is absent or still being written."""

    callback: Callback | None = None

    sweep: Sweep | None = None
    """Reconstruct one slice for each of several values of a parameter."""

    @property
    def settled_priority(self) -> Priority:
        rows = self.parameters.rows
        one_slice = rows is not None and rows[1] - rows[0] < 2 * self.parameters.binning
        return self.priority or ("high" if self.sweep or one_slice else "normal")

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
