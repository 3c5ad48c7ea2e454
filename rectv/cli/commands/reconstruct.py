"""`rectv reconstruct`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rectv.cli.flags import with_parameter_flags
from rectv.cli.options import option
from rectv.cli.outputs import AS_OUTPUT, protect_scans

if TYPE_CHECKING:
    from rectv_core.parameters import Parameters


@with_parameter_flags
def reconstruct(
    parameters: "Parameters",
    scan: Annotated[Path, typer.Argument(help="The scan's file or folder.")],
    output: Annotated[
        Path, option("--output", "The result to write: .h5, .tif or .ome.zarr.", "-o", **AS_OUTPUT)
    ],
) -> None:
    """Reconstruct a scan here, with no service.

    Every parameter is optional: what is left out is chosen from the data.
    """
    from rectv.cli.progress import progress_bar
    from rectv_core.pipeline.in_process import reconstruct_file
    from rectv_core.planning.duration import Throughput
    from rectv_core.results.exports.formats import result_named
    from rectv_core.scans.opening import is_pattern
    from rectv_core.scans.roots import locate

    if not is_pattern(scan):
        protect_scans(locate(scan, None), output)
    with progress_bar() as report, result_named(output) as result:
        summary = reconstruct_file(
            scan, result, parameters, report=report, throughput=Throughput.of_this_user()
        )
    for warning in summary.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    shape = " x ".join(map(str, summary.shape))
    print(
        f"Wrote {typer.format_filename(output)}: {shape} (frame, row, y, x) "
        f"in {summary.seconds:.1f} s, with center {summary.parameters.center:g}."
    )
    if summary.fit:
        print(summary.fit.summary)
