"""The settings that only the API needs."""

import re
from pathlib import Path
from typing import Annotated

from pydantic import ByteSize, Field, field_validator

from rectv_jobs.settings import Settings

Size = Annotated[ByteSize, Field(gt=0)]


class ApiSettings(Settings):
    tls_cert: Path | None = None
    tls_key: Path | None = None
    path_prefix: str = ""
    max_body_size: Size = ByteSize(8 * 10**6)
    max_upload_size: Size = ByteSize(500 * 10**9)
    max_user_storage: Size = ByteSize(10**12)
    max_user_jobs: Annotated[int, Field(ge=1)] = 200
    inspect_seconds: Annotated[float, Field(gt=0, le=86_400)] = 120

    @field_validator("tls_cert", "tls_key")
    @classmethod
    def _absolute_file(cls, path: Path | None) -> Path | None:
        return path and path.expanduser().absolute()

    @field_validator("path_prefix")
    @classmethod
    def _plain_prefix(cls, prefix: str) -> str:
        steps = [step for step in prefix.split("/") if step]
        if not all(re.fullmatch(r"[\w~-][\w.~-]*", step, re.ASCII) for step in steps):
            raise ValueError("must be a path of letters, digits and -._~, such as /tomo/rectv")
        # A request's path would not show whether the proxy had taken such a prefix off.
        if steps and steps[0] in ("v1", "page", "healthz", "metrics", "openapi.json"):
            raise ValueError(f"must not start with /{steps[0]}, which is one of the API's paths")
        return "".join(f"/{step}" for step in steps)
