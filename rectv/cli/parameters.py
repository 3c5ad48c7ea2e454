"""Parameters from `--params` and from flags."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import typer
from pydantic import ValidationError

from rectv_core.common.errors import ParameterError, RectvError
from rectv_core.parameters import Parameters
from rectv_jobs.validation import Fault, describe

_LARGEST_FILE = 2**26  # room for any list of angles, but not for a scan named by mistake
_EXAMPLE = """JSON such as '{"center": 296}', or a file that holds it"""


def gather_parameters(context: typer.Context, params: str | None) -> Parameters:
    """Merge the command's options that name a parameter: flags over `--params` over variables."""
    flags: dict[str, Any] = {}
    variables: dict[str, Any] = {}
    for name, value in context.params.items():
        if name in Parameters.model_fields and value is not None:
            source = context.get_parameter_source(name)
            given = variables if source and source.name == "ENVIRONMENT" else flags
            given[name] = _span(name, value) if name in ("rows", "half_turns") else value
    try:
        return Parameters.model_validate({**variables, **_read(params), **flags})
    except ValidationError as invalid:
        raise RectvError(describe(map(Fault.from_error, invalid.errors()))) from None


def _span(name: str, text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"\[?\s*(\d{1,18})\s*[:,]\s*(\d{1,18})\s*\]?", text)):
        raise ParameterError(name, f"must be START:STOP, such as 0:4, not {text!r}")
    return int(match[1]), int(match[2])


def _read(params: str | None) -> Mapping[str, Any]:
    if params is None:
        return {}
    inline = params.lstrip().startswith(("{", "["))
    origin = "--params" if inline else params
    try:
        # Given bytes, `json` detects UTF-8, UTF-16, UTF-32 and their byte-order marks.
        document = json.loads(params if inline else _bytes_of(params), object_pairs_hook=_unique)
    except UnicodeDecodeError:
        raise RectvError(f"{origin} is not Unicode text. Save it as JSON in UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise RectvError(f"{origin} is not valid JSON: {error}. Give {_EXAMPLE}.") from None
    if not isinstance(document, dict):
        raise RectvError(f"{origin} is not a JSON object. Give {_EXAMPLE}.")
    return document


def _bytes_of(name: str) -> bytes:
    try:
        with Path(name).expanduser().open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise RectvError(f"Cannot read {name}: {error.strerror}. Give {_EXAMPLE}.") from None
    if len(content) > _LARGEST_FILE:
        raise RectvError(f"{name} is too large to be parameters. Give {_EXAMPLE}.")
    return content


def _unique(members: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, count in Counter(name for name, _ in members).items():
        if count > 1:
            raise ParameterError(name, f"is given {count} times in --params; keep one")
    return dict(members)
