"""`rectv reconstruct`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from rectv.cli.options import option
from rectv_core.errors import RectvError

_SPAN = "START:STOP"


def reconstruct(
    context: typer.Context,
    scan: Annotated[Path, typer.Argument(help="The scan's file or folder.")],
    output: Annotated[Path, option("--output", "The HDF5 file to write.", "-o")],
    params: Annotated[
        str | None,
        option("--params", "Any parameters; flags override them.", metavar="JSON_OR_FILE"),
    ] = None,
    method: Annotated[str | None, option("--method", "tv or fbp.")] = None,
    center: Annotated[float | None, option("--center", "Column of the rotation axis.")] = None,
    rows: Annotated[str | None, option("--rows", "Detector rows.", metavar=_SPAN)] = None,
    half_turns: Annotated[str | None, option("--half-turns", "Half-turns.", metavar=_SPAN)] = None,
    binning: Annotated[int | None, option("--binning", "1, 2, 4 or 8.")] = None,
    values: Annotated[
        str | None, option("--values", "counts, transmission or attenuation.")
    ] = None,
    basis: Annotated[str | None, option("--basis", "linear, fourier, cosine or step.")] = None,
    basis_size: Annotated[int | None, option("--basis-size", "Basis functions in time.")] = None,
    frames: Annotated[int | None, option("--frames", "Time frames to write.")] = None,
    tv_weight: Annotated[float | None, option("--tv-weight", "Strength of the TV.")] = None,
    time_weight: Annotated[
        float | None, option("--time-weight", "Weight of time in the TV; 0 for space alone.")
    ] = None,
    iterations: Annotated[int | None, option("--iterations", "The most iterations.")] = None,
    tolerance: Annotated[
        float | None, option("--tolerance", "When to stop sooner; 0 runs them all.")
    ] = None,
    device: Annotated[str | None, option("--device", "auto, cpu or cuda.")] = None,
    memory_limit: Annotated[
        str | None, option("--memory-limit", "Working memory, such as 2GB.")
    ] = None,
) -> None:
    """Reconstruct a scan here, with no service.

    Every parameter is optional: what is left out is chosen from the data.
    """
    from rectv.cli.parameters import gather_parameters
    from rectv.cli.progress import progress_bar
    from rectv_core.scans.roots import locate

    parameters = gather_parameters(context, params)
    scan = locate(scan, None)
    _protect_scans(scan, output)
    with progress_bar() as report:
        from rectv_core.pipeline import reconstruct_file

        summary = reconstruct_file(scan, output, parameters, report=report)
    for warning in summary.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    shape = " x ".join(map(str, summary.shape))
    print(f"Wrote {typer.format_filename(output)}: {shape} (frame, row, y, x)", end=" ")
    print(f"in {summary.seconds:.1f} s, with center {summary.parameters.center:g}.")


def _protect_scans(scan: Path, output: Path) -> None:
    """A scan cannot be taken again, and any HDF5 file but a result may be part of one."""
    import h5py

    if not output.is_file():
        return
    if h5py.is_hdf5(output) and not output.samefile(scan):
        with h5py.File(output, "r", locking=False) as file:
            if "rectv_format" in file.attrs:
                return
        raise RectvError(f"{output} holds data that is not a result. Choose another --output.")
    if output.samefile(scan) or output.resolve().is_relative_to(scan.resolve()):
        raise RectvError(f"Writing {output} would overwrite the scan. Choose another --output.")
