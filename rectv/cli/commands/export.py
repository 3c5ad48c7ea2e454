"""`rectv export`."""

from pathlib import Path
from typing import Annotated

import typer

from rectv.cli.options import option
from rectv_core.common.errors import ParameterError


def export(
    result: Annotated[Path, typer.Argument(help="The result file.")],
    output: Annotated[
        Path, option("--output", "A new folder, .zip or .tif.", "-o", prefix="RECTV_EXPORT")
    ],
    format: Annotated[
        str | None,
        option("--format", "tiff or ome-zarr; by the name if absent.", prefix="RECTV_EXPORT"),
    ] = None,
) -> None:
    """Write a result as a TIFF hyperstack for Fiji, or as OME-Zarr for napari."""
    from rectv_core.results.exports import formats

    if format not in (None, "tiff", "ome-zarr"):
        raise ParameterError("format", f"must be tiff or ome-zarr, not {format!r}")
    as_zarr = (format or formats.format_named(output)) == "ome-zarr"
    formats.export(result, output, "ome-zarr" if as_zarr else "tiff")
    print(f"Wrote {typer.format_filename(output)} as {'OME-Zarr' if as_zarr else 'TIFF'}.")
    if as_zarr and output.suffix.lower() == ".zip":
        print("For napari, unzip it into a folder whose name ends in .zarr.")
