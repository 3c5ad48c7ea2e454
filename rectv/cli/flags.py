"""`--params` and the flags of the common parameters, for every command that takes a job's."""

import inspect
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rectv.cli.options import option, with_options_of, with_signature

if TYPE_CHECKING:
    from rectv_core.parameters import Parameters

_SPAN, _IMAGES = "START:STOP", "FILE[::DATASET]"
_ALIASES = {"pixel_size_um": ["--pixel-size"]}
# For each flag: its type, its help, and the name of its value in the help.
_FLAGS: dict[str, tuple[type, str, str | None]] = {
    "params": (
        str,
        "Any parameters, or a result to take them from; flags override them.",
        "JSON_OR_FILE",
    ),
    "method": (str, "flow, tv or fbp; chosen from the scan by default.", None),
    "reference": (str, "A scan of the same sample from before the experiment.", "SCAN"),
    "center": (float, "Centre of rotation, as a column; found by default.", None),
    "axis_tilt": (float, "Lean of the axis, in degrees; found by default.", None),
    "slice_width": (str, "detector (the default), full, or pixels.", None),
    "rows": (str, "Detector rows, or one; all by default.", _SPAN),
    "half_turns": (str, "Half-turns, or one; all by default.", _SPAN),
    "binning": (int, "1 (the default), 2, 4 or 8.", None),
    "values": (str, "counts, transmission or attenuation; detected by default.", None),
    "angles": (str, "Projections a half-turn, or a file; the scan's by default.", "N|FILE"),
    "flats": (str, "A file, a pattern or a constant; the scan's by default.", _IMAGES),
    "darks": (str, "The same, for the darks.", _IMAGES),
    "flat_scale": (float, "The projections' exposure over the flats'; 1 by default.", None),
    "pixel_size_um": (float, "In micrometres at the sample; the scan's by default.", None),
    "half_turn_seconds": (float, "The time of a half-turn; the scan's by default.", None),
    "stripes": (str, "Stripe removal, against rings: auto (the default), strong or off.", None),
    "paganin": (str, "Phase retrieval; none by default.", "KEV,MM,DELTA_BETA"),
    "basis": (str, "linear (the default), fourier, cosine or step.", None),
    "basis_size": (int, "Time steps to solve for; two a half-turn by default.", None),
    "frames": (int, "Frames to write; one for each time step by default.", None),
    "tv_weight": (float, "Strength of the smoothing; from the data by default.", None),
    "change_weight": (float, "Smoothing of what changes; from the data by default.", None),
    "time_weight": (float, "Smoothing in time, or 0 for none; from the data by default.", None),
    "iterations": (int, "The most iterations; 200 by default.", None),
    "tolerance": (float, "When to stop sooner, or 0 never to; 0.05 by default.", None),
    "device": (str, "auto (the default), cpu or cuda.", None),
    "memory_limit": (str, "Working memory, such as 2GB; most of what is free by default.", None),
}


def _parameters(context: typer.Context, **flags: Any) -> "Parameters":
    from rectv.cli.parameters import gather_parameters

    return gather_parameters(context, flags["params"])


def _flag_arguments() -> Iterator[inspect.Parameter]:
    keyword = inspect.Parameter.KEYWORD_ONLY
    yield inspect.Parameter("context", keyword, annotation=typer.Context)
    for name, (kind, help, metavar) in _FLAGS.items():
        flag = option("--" + name.replace("_", "-"), help, *_ALIASES.get(name, ()), metavar=metavar)
        annotation = Annotated[kind | None, flag]  # type: ignore[valid-type]
        yield inspect.Parameter(name, keyword, default=None, annotation=annotation)


with_parameter_flags = with_options_of(
    "parameters", with_signature(_parameters, list(_flag_arguments()))
)
