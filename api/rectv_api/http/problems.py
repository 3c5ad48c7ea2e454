"""Every error as `application/problem+json` (RFC 9457)."""

import errno
import logging
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from rectv_core.common.errors import OutsideRootsError, ParameterError, RectvError, ScanError
from rectv_core.common.provenance import printable
from rectv_core.results.velocity import NoVelocityError
from rectv_jobs.errors import (
    BrokerError,
    ConflictError,
    HomeError,
    QueueFullError,
    UnknownJobError,
)
from rectv_jobs.outputs import OutputRefusedError
from rectv_jobs.validation import Fault, describe

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"

# `Exception` alone would not do: FastAPI has handlers of its own for two of these, and Starlette
# raises an error again, for the server's log, once the handler of `Exception` has answered.
HANDLED_ERRORS = RectvError, RequestValidationError, HTTPException, OSError, Exception


class Problem(BaseModel):
    """Why a request was refused. `errors` lists the fields at fault, if any are."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    errors: list[Fault] = []


def problem(
    status: int, detail: str, faults: Sequence[Fault] = (), headers: Mapping[str, str] | None = None
) -> Response:
    title = HTTPStatus(status).phrase
    body = Problem(title=title, status=status, detail=printable(detail), errors=list(faults))
    return Response(body.model_dump_json(), status, headers, MEDIA_TYPE)


async def handle_error(request: Request, error: Exception) -> Response:
    """Return the problem document for an error that a route raised."""
    match error:
        case RequestValidationError():
            faults = [_fault(each) for each in error.errors()[:20]]
            return problem(422, describe(faults), faults)
        case ParameterError():
            return problem(422, str(error), [Fault(field=error.field, message=error.problem)])
        case OutsideRootsError():
            fault = Fault(field=error.field, message=printable(str(error)))
            return problem(403, str(error), [fault])
        case ScanError():
            return problem(422, str(error), [Fault(field="scan", message=printable(str(error)))])
        case OutputRefusedError():
            return problem(403, str(error), [Fault(field="output", message=printable(str(error)))])
        case UnknownJobError():
            return problem(404, str(error))
        case ConflictError() | NoVelocityError():
            return problem(409, str(error))
        case QueueFullError():
            return problem(429, str(error), headers={"Retry-After": "30"})
        case HomeError():
            return problem(507, str(error))
        case OSError(errno=errno.ENOSPC | errno.EDQUOT):
            return problem(507, "The server's disk is full. Ask the operator to free some space.")
        case FileNotFoundError():
            return problem(404, "The file was deleted while this request was being answered.")
        case OSError():
            log.error("%s %r failed", request.method, _without_secret(request), exc_info=error)
        case BrokerError():
            return problem(503, f"{error} Try again shortly.", headers={"Retry-After": "5"})
        case HTTPException():
            return problem(error.status_code, error.detail, headers=error.headers)
        case RectvError():
            return problem(500, str(error))
    return problem(500, "An unexpected error occurred. The server's log has the details.")


def _without_secret(request: Request) -> str:
    """Return the request's path for the log, with any link's secret hidden."""
    path, secret = request.scope["path"], request.path_params.get("secret")
    return path.replace(secret, "SECRET") if secret else path


def _fault(error: Mapping[str, Any]) -> Fault:
    """Return the field and the message of one of FastAPI's validation errors."""
    place, *path = error["loc"]
    if error["type"] == "json_invalid":
        reason = f"{error['ctx']['error']} at character {path[0]}"
        return Fault(field=place, message=f"is not valid JSON: {reason}")
    if place == "body" and not path and error["type"] != "value_error":
        return Fault(field=place, message="must be a JSON object, sent as application/json")
    return Fault.from_error({**error, "loc": path})
