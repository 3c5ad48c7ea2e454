"""Bad files end in a message that names the cause, and doubtful ones in a warning."""

import os
import struct
import tracemalloc

import h5py
import numpy as np
import pytest

from core.scans.scene import (
    COUNT,
    DARKS,
    DEGREES,
    FLATS,
    FOAM,
    KEYS,
    VIEWS,
    degrees,
    exchange,
    nxtomo_entry,
    read,
    tiff_folder,
    virtual,
    write_hdf5,
    write_tiffs,
)
from rectv_core.common.errors import RectvError


def refused(path, message, **parameters):
    with pytest.raises(RectvError, match=message):
        read(path, **parameters)


def cut(path, share=0.6):
    os.truncate(path, int(share * path.stat().st_size))
    return path


def test_truncated_files(tmp_path):
    refused(cut(exchange(tmp_path)), r"scan.h5 is truncated: it has \d+ of its \d+ bytes")
    np.save(tmp_path / "scan.npy", VIEWS)
    refused(cut(tmp_path / "scan.npy"), "scan.npy is truncated")
    for options in ({}, {"compression": "zlib"}, {"imagej": True, "truncate": True}):
        write_tiffs(tmp_path, "scan.tif", [VIEWS], **options)
        refused(cut(tmp_path / "scan.tif"), "scan.tif is truncated")
    cut(tiff_folder(tmp_path / "folder", 12) / "tomo_5.tif")
    refused(tmp_path / "folder", "tomo_5.tif is truncated")
    assert len(read(tmp_path / "folder", exclude=[5]).views) == 11


def test_a_missing_namesake_is_not_taken_for_the_scan_itself(tmp_path):
    flats = h5py.ExternalLink("../flats/scan.h5", "/exchange/data")
    refused(exchange(tmp_path, data_white=flats), "flats/scan.h5, which is missing")


def test_a_damaged_chunk(tmp_path):
    with h5py.File(path := exchange(tmp_path, storage={"compression": "gzip"}), "a") as file:
        file["exchange/data"].id.write_direct_chunk((0, 0, 0), b"not deflate")
    refused(path, "/exchange/data in scan.h5 is damaged")


def test_a_filter_that_is_not_installed(tmp_path):
    with h5py.File(path := exchange(tmp_path, data=None), "a") as file:
        options = {"chunks": VIEWS.shape, "compression": 399, "allow_unknown_filter": True}
        data = file.create_dataset("exchange/data", VIEWS.shape, VIEWS.dtype, **options)
        data.id.write_direct_chunk((0, 0, 0), b"unknown")
    refused(path, "filter 399 .* not installed")


def test_files_that_are_not_scans(tmp_path):
    refused(tmp_path, "not a scan: it holds no TIFF, HDF5 or .npy")
    refused(tmp_path / "scan.h5", "scan.h5 is missing")
    (tmp_path / "scan.h5").touch()
    refused(tmp_path / "scan.h5", "not a scan: it is empty")
    (tmp_path / "scan.h5").write_text("<html>")
    refused(tmp_path / "scan.h5", "not a scan: it is not HDF5, TIFF or .npy")
    refused(write_hdf5(tmp_path / "log.h5", {"ring": DEGREES}), r"not a scan.*/ring \(192,\)")
    refused(write_hdf5(tmp_path / "out.h5", {"/": (None, {"rectv_format": 1})}), "a reconstruction")
    refused(tmp_path, "it holds several, log.h5, out.h5, scan.h5")
    for stray in ("other.nxs", "picture.npy", "more/flat_00001.tiff"):
        (tmp_path / stray).parent.mkdir(exist_ok=True)
        (tmp_path / stray).touch()
    refused(tmp_path, "it holds several, log.h5, other.nxs, out.h5, picture.npy, scan.h5")
    np.save(tmp_path / "objects.npy", np.array([{}]))
    refused(tmp_path / "objects.npy", "not an array of numbers")
    os.mkfifo(tmp_path / "pipe")
    refused(tmp_path / "pipe", "not a file or a folder")


@pytest.mark.parametrize(
    ("datasets", "message"),
    [
        ({"data": h5py.ExternalLink("gone.h5", "/x")}, "dangling link to gone.h5, which is miss"),
        ({"data": h5py.SoftLink("/gone")}, "dangling link to /gone, which is missing"),
        ({"data_white": h5py.ExternalLink("gone.h5", "/x")}, "data_white .* dangling link"),
        ({"data": h5py.SoftLink("/exchange/data")}, "form a loop"),
        ({"data": virtual(VIEWS.shape, [("gone.h5", "x", VIEWS.shape, ...)])}, "virtual .*gone.h5"),
        ({"data": virtual(VIEWS.shape, [(".", "gone", VIEWS.shape, ...)])}, "virtual .*/gone"),
        ({"data": virtual(VIEWS.shape, [(".", "exchange/data", VIEWS.shape, ...)])}, "a loop"),
        (
            {"data": virtual(VIEWS.shape, [(".", "exchange/data_dark", VIEWS.shape, ...)])},
            r"has shape \(6, 5, 64\), less than it needs",
        ),
        ({"data": VIEWS.astype(complex)}, "complex128, not real numbers"),
        ({"data": VIEWS[:0]}, "is empty"),
        ({"data": VIEWS[:1]}, "1 projections, too few"),
        ({"theta": DEGREES[:-2]}, "190 angles in /exchange/theta in scan.h5 for 192 projections"),
        ({"theta": np.pad(DEGREES, (0, 2), "edge")}, r"194 angles.*`angles.entries`.*\[0, 192\]"),
        ({"data": VIEWS.swapaxes(0, 1)}, "`axes`"),
        ({"theta": None}, "no angles for its 192 projections. Set `angles`"),
        ({"theta": 0 * DEGREES}, "angles are missing.*Set `angles`"),
        ({"data_white": FLATS[..., :60]}, r"\(24, 5, 60\), but the projections have 5 rows by 64"),
        ({"data": VIEWS / 1e4}, "may be normalised already. Set `values`"),
    ],
)
def test_a_bad_data_exchange_file(tmp_path, datasets, message):
    refused(exchange(tmp_path, **datasets), message)


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (nxtomo_entry(keys=KEYS[:-1]), "image_key in scan.nx marks 221 frames, but there are 222"),
        (nxtomo_entry(keys=KEYS + 5), "holds 7, which is not an image key"),
        (nxtomo_entry(keys=KEYS.clip(1)), "0 projections"),
        (nxtomo_entry(angles=DEGREES[:100]), "100 angles .* for 192 projections"),
        (nxtomo_entry("entry0") | {"entry1": h5py.ExternalLink("b.nx", "/e")}, "link to b.nx"),
    ],
)
def test_a_bad_nxtomo_file(tmp_path, items, message):
    refused(write_hdf5(tmp_path / "scan.nx", items), message)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"projections": "/typo"}, "projections: scan.h5 has nothing at /typo"),
        ({"projections": "/exchange"}, "is a group"),
        ({"entry": "entry"}, "entry: scan.h5 has no NXtomo entry"),
        ({"exclude": [COUNT]}, "exclude: the projections are numbered 0 to 191"),
        ({"exclude": [(0, COUNT)]}, "exclude: must leave at least two"),
        ({"flats": {"file": "typo.tif"}}, "typo.tif is missing"),
        ({"flats": {"entries": (0, 500)}}, "flats.entries: there are only 192"),
        ({"flats": {"constant": 9}, "values": "attenuation"}, "flats: applies to counts"),
        ({"angles": {"degrees": [0, 1, 2]}}, "3 angles in `angles.degrees` for 192"),
        ({"angles": {"file": "scan.h5"}}, "angles.dataset: must say where"),
    ],
)
def test_a_parameter_that_does_not_suit_the_scan(tmp_path, parameters, message):
    refused(exchange(tmp_path), message, **parameters)


def test_a_tiff_unlike_its_neighbours(tmp_path):
    write_tiffs(tiff_folder(tmp_path, 12), "tomo_5.tif", [VIEWS[0, :4]])
    refused(tmp_path, r"tomo_5.tif holds \(1, 4, 64\) uint16 among images of \(1, 5, 64\)")


@pytest.mark.parametrize(
    ("datasets", "warning"),
    [
        ({"data_dark": None}, "no darks, so 0 was used"),
        ({"data_white": DARKS, "data_dark": FLATS}, "darks are brighter than the flats"),
        ({"theta": (DEGREES, {"units": "rad"})}, "labelled radians, but look like degrees"),
    ],
)
def test_a_doubtful_file(tmp_path, datasets, warning):
    assert warning in read(exchange(tmp_path, **datasets)).warnings


def test_frames_that_an_aborted_scan_never_wrote(tmp_path):
    with h5py.File(path := exchange(tmp_path, data=None, data_white=None), "a") as file:
        for name, images in (("data", VIEWS), ("data_white", FLATS)):
            file["exchange"].create_dataset(name, images.shape, "u2", chunks=(1, 5, 64))
    refused(path, "no image was ever written")
    with h5py.File(path, "a") as file:
        file["exchange/data"][:150], file["exchange/data_white"][:9] = VIEWS[:150], FLATS[:9]
    found = read(path)
    assert (len(found.views), len(found.flats)) == (150, 9)
    assert "Left out 42 projections that the detector never wrote" in found.warnings


def test_values_that_could_be_either_are_asked_for(tmp_path):
    interior = FOAM.line_integrals()[..., 20:44]
    bare = {"data_white": None, "data_dark": None, "theta": degrees(DEGREES)}
    path = exchange(tmp_path, data=interior, **bare)
    refused(path, "could be transmission or attenuation .* Set `values`")
    assert read(path, values="attenuation").scan.values == "attenuation"


def huge_hdf5(name, shape):
    def write(folder):
        with h5py.File(path := exchange(folder, **{name: None}), "a") as file:
            file["exchange"].create_dataset(name, shape, "u2", chunks=(1,) * len(shape))
        return path

    return write


def huge_virtual(folder):
    with h5py.File(folder / "hollow.h5", "w") as file:
        file.create_dataset("data", (1, 10**6, 10**6), "u2", chunks=(1, 1, 1))
    sources = [("hollow.h5", "data", (1, 10**6, 10**6), np.s_[n : n + 1]) for n in range(50)]
    return exchange(folder, data=virtual((50, 10**6, 10**6), sources))


def huge_tiff(folder):
    write_tiffs(folder, "scan.tif", VIEWS[:1], metadata=None)
    content, width = (folder / "scan.tif").read_bytes(), struct.pack("<HHI", 256, 4, 1)
    lie = content.replace(width + struct.pack("<I", 64), width + struct.pack("<I", 2**31))
    (folder / "scan.tif").write_bytes(lie)
    return folder / "scan.tif"


def huge_npy(folder):
    header = {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**5, 10**5)}
    with (folder / "scan.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    return folder / "scan.npy"


HUGE = {
    "views": huge_hdf5("data", (10**10, 5, 64)),
    "columns": huge_hdf5("data", (COUNT, 5, 10**9)),
    "flats": huge_hdf5("data_white", (10**10, 5, 64)),
    "angles": huge_hdf5("theta", (10**11,)),
    "virtual": huge_virtual,
    "TIFF": huge_tiff,
    "npy": huge_npy,
}


@pytest.mark.parametrize("kind", HUGE)
def test_a_small_file_that_declares_a_huge_shape(tmp_path, kind):
    path = HUGE[kind](tmp_path)
    assert path.stat().st_size < 2**20
    tracemalloc.start()
    try:
        refused(path, "limit")
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()
