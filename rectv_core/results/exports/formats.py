"""A result in the formats that viewers open, streamed so that its size does not matter."""

import json
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from rectv_core.common.errors import RectvError
from rectv_core.common.files import replacing
from rectv_core.results.exports.archive import Entry, zip_stream
from rectv_core.results.exports.imagej import hyperstack
from rectv_core.results.exports.ome_zarr import ome_zarr_entries
from rectv_core.results.exports.source import Source, read_source
from rectv_core.results.file import require_disk

__all__ = ["ExportFormat", "export", "zipped"]

ExportFormat = Literal["tiff", "ome-zarr"]


def zipped(result: Path, format: ExportFormat) -> Iterator[bytes]:
    """The export as a zip file. A bad result is refused at once, not at the first block."""
    return zip_stream(_entries(read_source(result), format))


def export(result: Path, output: Path, format: ExportFormat) -> None:
    """Write a new folder, `.zip` or lone `.tif`, which appears whole or not at all."""
    source, suffix = read_source(result), output.suffix.lower()
    if output.is_symlink() or (output.exists() and (output.is_file() or any(output.iterdir()))):
        raise RectvError(f"{output} exists already, and is left alone. Choose another name.")
    if not output.parent.is_dir():
        raise RectvError(f"Cannot write {output}: there is no folder {output.parent}. Make it.")
    require_disk(source.shape, output.parent)
    if suffix == ".zip":
        _write_file(output, zip_stream(_entries(source, format)))
    elif suffix not in (".tif", ".tiff"):
        _write_folder(output.resolve(), _entries(source, format))
    elif format == "tiff":
        _write_file(output, hyperstack(source))
    else:
        raise RectvError(f"{output} is no name for OME-Zarr. End it with .ome.zarr or .zip.")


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
