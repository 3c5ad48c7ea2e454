"""A result in the formats that viewers open, streamed so that its size does not matter."""

import json
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

from rectv_core.common.errors import RectvError
from rectv_core.common.files import replacing
from rectv_core.results.exports.archive import Entry, zip_stream
from rectv_core.results.exports.imagej import hyperstack
from rectv_core.results.exports.ome_zarr import ome_zarr_entries
from rectv_core.results.exports.source import Source, read_source
from rectv_core.results.file import require_disk

__all__ = ["ExportFormat", "check_result_name", "export", "format_named", "result_named", "zipped"]

ExportFormat = Literal["tiff", "ome-zarr"]

_HDF5_SUFFIXES = {".h5", ".hdf", ".hdf5", ".nx", ".nxs"}
# What people may hope for. Any other ending is just a part of the name, as in `foam_0.5`.
_FOREIGN_SUFFIXES = {
    *(".avi", ".gif", ".mkv", ".mov", ".mp4", ".webm", ".bmp", ".jpeg", ".jpg", ".pdf", ".png"),
    *(".dcm", ".mat", ".mrc", ".nii", ".npy", ".npz", ".nrrd", ".raw", ".stl", ".vti", ".vtk"),
    *(".csv", ".gz", ".json", ".tar", ".txt"),
}


def format_named(output: Path) -> ExportFormat | None:
    """The export that a name promises, if any."""
    name = output.name.lower()
    if name.removesuffix(".zip").endswith(".zarr"):
        return "ome-zarr"
    return "tiff" if name.endswith((".tif", ".tiff", ".zip")) else None


def check_result_name(output: Path) -> None:
    """Refuse now what could not be written after hours of work."""
    _refuse(output, _FOREIGN_SUFFIXES, ".h5, .tif or .ome.zarr")
    if format_named(output):
        _require_vacant(output)


@contextmanager
def result_named(output: Path) -> Iterator[Path]:
    """Where to write a result file, so that `output` ends up holding what its name promises."""
    check_result_name(output)
    if (format := format_named(output)) is None:
        yield output
        return
    with TemporaryDirectory(".partial", ".rectv-", output.parent) as folder:
        yield (result := Path(folder, "result.h5"))
        export(result, output, format)


def zipped(result: Path, format: ExportFormat) -> Iterator[bytes]:
    """The export as a zip file. A bad result is refused at once, not at the first block."""
    return zip_stream(_entries(read_source(result), format))


def export(result: Path, output: Path, format: ExportFormat) -> None:
    """Write a new folder, `.zip` or lone `.tif`, which appears whole or not at all."""
    source, suffix = read_source(result), output.suffix.lower()
    _require_vacant(output)
    _refuse(output, _FOREIGN_SUFFIXES | _HDF5_SUFFIXES, ".tif, .ome.zarr or .zip")
    if format == "tiff" and format_named(output) == "ome-zarr":
        raise RectvError(f"{output} is no name for a TIFF. End it with .tif or .zip.")
    require_disk(source.shape, output.parent)
    if suffix == ".zip":
        _write_file(output, zip_stream(_entries(source, format)))
    elif suffix not in (".tif", ".tiff"):
        _write_folder(output.resolve(), _entries(source, format))
    elif format == "tiff":
        _write_file(output, hyperstack(source))
    else:
        raise RectvError(f"{output} is no name for OME-Zarr. End it with .ome.zarr or .zip.")


def _refuse(output: Path, suffixes: set[str], choices: str) -> None:
    if output.suffix.lower() in suffixes:
        raise RectvError(
            f"Cannot write {output}: this makes no {output.suffix} files. "
            f"End the name with {choices}."
        )


def _require_vacant(output: Path) -> None:
    if output.is_symlink() or (output.exists() and (output.is_file() or any(output.iterdir()))):
        raise RectvError(f"{output} exists already, and is left alone. Choose another name.")
    if not output.parent.is_dir():
        raise RectvError(f"Cannot write {output}: there is no folder {output.parent}. Make it.")


def _entries(source: Source, format: ExportFormat) -> Iterator[Entry]:
    if format == "ome-zarr":
        yield from ome_zarr_entries(source)
    else:
        yield "rectv.json", [json.dumps(source.provenance, indent=1).encode()]
        yield "volume.tif", hyperstack(source)


def _write_file(path: Path, blocks: Iterator[bytes]) -> None:
    with replacing(path) as draft, draft.open("wb") as file:
        file.writelines(blocks)


def _write_folder(folder: Path, entries: Iterator[Entry]) -> None:
    draft = folder.with_name(f".{folder.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        for name, blocks in entries:
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            with (draft / name).open("wb") as file:
                file.writelines(blocks)
        draft.replace(folder)
    except OSError as error:
        raise RectvError(
            f"Cannot write {folder}: {error.strerror}. Choose a writable folder with enough room."
        ) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
