"""Parameters from `--params` and from flags."""

import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import typer
from pydantic import ValidationError

from rectv.cli.documents import read_object
from rectv_core.common.errors import ParameterError, RectvError
from rectv_core.parameters import Parameters
from rectv_core.parameters.portable import portable
from rectv_jobs.validation import Fault, describe

_HDF5_SIGNATURE = b"\x89HDF"
# A result holds these as rectv found them, and they need not hold for another scan or machine.
_FOUND = {"margin", "half_turn_seconds", "memory_limit", "device"}


def gather_parameters(context: typer.Context, params: str | None) -> Parameters:
    """Merge the command's options that name a parameter: flags over `--params` over variables."""
    flags: dict[str, Any] = {}
    variables: dict[str, Any] = {}
    for name, value in context.params.items():
        if name in Parameters.model_fields and value is not None:
            source = context.get_parameter_source(name)
            given = variables if source and source.name == "ENVIRONMENT" else flags
            given[name] = _READERS.get(name, _lowercase)(name, value)
    read = _read(context, params)
    if "reference" in flags and read.get("reference") not in (None, flags["reference"]):
        read.pop("reference_pose", None)  # it is of the other one
    try:
        return Parameters.model_validate({**variables, **read, **flags})
    except ValidationError as invalid:
        raise RectvError(describe(map(Fault.from_error, invalid.errors()))) from None


def _lowercase(name: str, value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _span(name: str, text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"\[?\s*(\d{1,18})(?:\s*[:,]\s*(\d{1,18}))?\s*\]?", text)):
        raise ParameterError(name, f"must be START:STOP, such as 0:4, or one number, not {text!r}")
    return int(match[1]), int(match[2] or int(match[1]) + 1)


def _source(name: str, text: str) -> dict[str, Any]:
    """The angles, flats or darks that a number, FILE, FILE::DATASET or ::DATASET stands for."""
    with suppress(ValueError):
        return {"per_half_turn" if name == "angles" else "constant": float(text)}
    file, _, dataset = text.partition("::")
    return {field: part for field, part in (("file", file), ("dataset", dataset)) if part}


def _paganin(name: str, text: str) -> dict[str, float]:
    fields = "energy_kev", "distance_mm", "delta_beta"
    try:
        return dict(zip(fields, map(float, re.split("[,:]", text)), strict=True))
    except ValueError:
        advice = f"must be KEV,MM,DELTA_BETA, such as 25,100,500, not {text!r}"
        raise ParameterError(name, advice) from None


_READERS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("rows", "half_turns"), _span),
    **dict.fromkeys(("angles", "flats", "darks"), _source),
    "paganin": _paganin,
    "reference": lambda _, path: path,
}


def _read(context: typer.Context, params: str | None) -> dict[str, Any]:
    """The parameters that `--params` gives: as JSON, or as a result of this scan or another."""
    if params is None:
        return {}
    if not _is_hdf5(params):
        return read_object(params, "--params", '{"center": 296}')
    from rectv_core.results.source import read_result

    result = read_result(Path(params).expanduser())
    scans = context.params.get("scans") or [context.params.get("scan")]
    if len(scans) == 1 and _is_same(scans[0], result.origin.scan):
        return result.parameters
    kept = {
        name: value for name, value in portable(result.parameters).items() if name not in _FOUND
    }
    if context.params.keys() & {"scan", "scans", "folder"}:  # a preset outlives an alignment
        kept |= {name: result.parameters.get(name) for name in ("center", "axis_tilt")}
    left = [n for n, value in result.parameters.items() if value and n not in (*kept, "version")]
    note = f"{params} may be of another scan, so these are not taken from it: {', '.join(left)}."
    print(f"Note: {note}", file=sys.stderr)
    return kept


def _is_hdf5(name: str) -> bool:
    with suppress(OSError, ValueError, RuntimeError):
        if (path := Path(name).expanduser()).is_file():  # a pipe can be read only once
            with path.open("rb") as file:
                return file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    return False


def _is_same(scan: str | Path | None, recorded: str | None) -> bool:
    return bool(scan and recorded and Path(scan).resolve() == Path(recorded).resolve())
