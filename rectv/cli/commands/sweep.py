"""`rectv sweep`."""

import sys
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rectv.cli.flags import with_parameter_flags
from rectv.cli.options import option
from rectv_core.common.errors import RectvError
from rectv_jobs.outputs import names_a_file

if TYPE_CHECKING:
    from rectv_core.parameters import Parameters
    from rectv_core.parameters.sweep import Sweep

_FORMS = "Give numbers such as 0.1,0.2,0.4 or a range FIRST:LAST:STEP such as 294:298:0.5."


@with_parameter_flags
def sweep(
    parameters: "Parameters",
    scan: Annotated[Path, typer.Argument(help="The scan's file or folder.")],
    parameter: Annotated[
        str, typer.Argument(help="center, tv_weight, time_weight, change_weight or basis_size.")
    ],
    numbers: Annotated[
        list[str],
        typer.Argument(help="Such as 0.1,0.2,0.4 or FIRST:LAST:STEP.", metavar="VALUES..."),
    ],
    output: Annotated[
        Path, option("--output", "The HDF5 file to write.", "-o", prefix="RECTV_SWEEP")
    ] = Path("sweep.h5"),
    images: Annotated[
        Path | None,
        option("--images", "A folder for a full-size PNG of each value.", prefix="RECTV_SWEEP"),
    ] = None,
) -> None:
    """Reconstruct the middle one of --rows with each of several values of a parameter.

    A contact sheet of the middle frame is written beside the HDF5 file, as a PNG.
    """
    from rectv.cli.progress import progress_bar
    from rectv_core.scans.opening import open_scan

    wanted = _parse_sweep(parameter, numbers)
    if not names_a_file(output):
        raise RectvError(f"--output names the HDF5 file, such as sweep.h5, and not {output}.")
    if images:
        images.mkdir(parents=True, exist_ok=True)
    with progress_bar() as report, open_scan(scan, parameters) as opened:
        from rectv_core.devices.select import select_device
        from rectv_core.pipeline.sweep import run_sweep
        from rectv_core.results.contact_sheet import save_contact_sheet, save_images

        device = select_device(parameters.device)
        summary = run_sweep(device, opened, parameters, wanted, output, report)
    sheet = output.with_suffix(".png")
    save_contact_sheet(output, wanted.labels, sheet)
    if images:
        save_images(output, wanted.labels, images)
    for warning in summary.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"Wrote {typer.format_filename(sheet)} and {typer.format_filename(output)}:")
    for index, label in enumerate(wanted.labels):
        print(f"  slice {index}: --{label.replace('_', '-')}")


def _parse_sweep(parameter: str, numbers: list[str]) -> "Sweep":
    from pydantic import ValidationError

    from rectv_core.parameters.sweep import MOST_VALUES, Sweep
    from rectv_jobs.validation import Fault, describe

    words = " ".join(numbers).replace(",", " ").split()
    values = [value for word in words for value in _parse_values(word, MOST_VALUES)]
    try:
        return Sweep.model_validate({"parameter": parameter.replace("-", "_"), "values": values})
    except ValidationError as invalid:
        raise RectvError(describe(map(Fault.from_error, invalid.errors()))) from None


def _parse_values(word: str, max_values: int) -> list[float]:
    """Return a number, or a range with both its ends. In decimal, so 0.1:0.3:0.1 ends at 0.3."""
    try:
        if ":" not in word:
            return [float(word)]
        first, last, step = map(Decimal, word.split(":"))
        steps = (last - first) / step
        if 0 <= steps < max_values:
            return [float(first + i * step) for i in range(int(steps) + 1)]
    except (ValueError, ArithmeticError):
        raise RectvError(f"Cannot read {word!r} as values. {_FORMS}") from None
    raise RectvError(f"The range {word} must hold from 1 to {max_values} values. Change its step.")
