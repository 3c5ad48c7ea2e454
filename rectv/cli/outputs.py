"""What a command may write over."""

from pathlib import Path

from rectv_core.common.errors import RectvError


def protect_scans(scan: Path, output: Path) -> None:
    """A scan cannot be taken again, and any HDF5, TIFF or .npy file but a result may be one."""
    import h5py

    if not output.is_file():
        return
    if scan.exists() and output.samefile(scan):
        raise RectvError(f"Writing {output} would overwrite the scan. Choose another --output.")
    if h5py.is_hdf5(output):
        with h5py.File(output, "r", locking=False) as file:
            if "rectv_format" in file.attrs:
                return
    elif not (
        output.suffix.lower() in (".tif", ".tiff", ".npy")
        or output.resolve().is_relative_to(scan.resolve())
    ):
        return
    raise RectvError(f"{output} holds data that is not a result. Choose another --output.")
