"""Which requests each role may make. Whose jobs it sees is up to `User`."""

import re
from typing import Literal

TokenRole = Literal["user", "viewer", "beamline"]
Role = Literal["operator", TokenRole]

_ANYONE = r"\w+ /v1/session|(GET|HEAD) /(metrics|v1/(workers|overview|jobs(/.*)?))"

# What is listed is allowed, so a new route starts closed to these roles.
_LIMITED: dict[Role, tuple[str, str]] = {
    "viewer": (_ANYONE, "A viewer token can only look at jobs and their results."),
    "beamline": (
        rf"{_ANYONE}|POST /v1/(jobs(/[^/]+/(cancel|retry))?|scans/\w+)"
        r"|GET /v1/(files|presets)|(GET|PUT) /v1/presets/[^/]+",
        "A beamline token submits and follows jobs. It cannot delete, upload or make links.",
    ),
}


def objection(role: Role, method: str, path: str) -> str | None:
    """Why this role may not make this request, if it may not."""
    if role not in _LIMITED:
        return None
    allowed, reason = _LIMITED[role]
    return None if re.fullmatch(allowed, f"{method} {path}") else reason
