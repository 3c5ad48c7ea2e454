"""The scene as TIFF and .npy files."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from core.scans.scene import (
    COUNT,
    DARKS,
    DEGREES,
    FLATS,
    VIEWS,
    assert_is_the_scene,
    read,
    tiff_folder,
    write_tiffs,
)
from rectv_core.common.errors import RectvError

STORAGE = {
    "plain": {},
    "big-endian": {"byteorder": ">"},
    "BigTIFF": {"bigtiff": True},
    "ImageJ": {"imagej": True},
    "ImageJ past 4 GB": {"imagej": True, "truncate": True},
    "OME": {"ome": True},
    "deflate strips": {"compression": "zlib", "rowsperstrip": 2, "predictor": True},
    "LZW": {"compression": "lzw"},
    "PackBits": {"compression": "packbits"},
    "tiles": {"tile": (16, 32), "compression": "zstd"},
}


def beside(folder, axes=(0, 1, 2)):
    write_tiffs(folder, "flats.tif", [FLATS.transpose(axes)])
    write_tiffs(folder, "darks.tif", [DARKS.transpose(axes)])
    np.savetxt(folder / "angles.txt", DEGREES)


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.smoke
def test_a_stack_with_its_flats_and_angles_beside_it(tmp_path, storage):
    write_tiffs(tmp_path, "rock_07.tif", [VIEWS], **STORAGE[storage])
    write_tiffs(tmp_path, "rock_08_dark.tif", [FLATS])
    beside(tmp_path)
    found = read(tmp_path / "rock_07.tif")
    assert_is_the_scene(found)
    assert "Took flats from flats.tif" in found.warnings


def test_a_stack_from_another_writer(tmp_path):
    first, *rest = map(Image.fromarray, VIEWS)
    first.save(tmp_path / "scan.tiff", save_all=True, append_images=rest, compression="tiff_lzw")
    beside(tmp_path)
    assert_is_the_scene(read(tmp_path / "scan.tiff"))


@pytest.mark.parametrize("storage", ["plain", "LZW"])
def test_a_folder_in_natural_order(tmp_path, storage):
    tiff_folder(tmp_path, **STORAGE[storage])
    (tmp_path / "._tomo_3.tif").write_bytes(b"left by macOS")
    (tmp_path / "notes.txt").write_text("beam lost at noon")
    found = read(tmp_path)
    assert_is_the_scene(found)
    assert not found.warnings


@pytest.mark.parametrize(
    ("views", "before", "after", "darks"),
    [
        ("radios/image_{:05}.tif", "flats/image_{}.tif", "flats_after/{}.tif", "darks/{}.tif"),
        ("SAMPLE_T_{:04}.TIF", "BG__BEFORE_{:02}.tif", "BG__AFTER_{:02}.tif", "DF_{:02}.tif"),
        ("white_oak_{}.tif", "white_oak_flat_{}.tif", "white_oak_flat_end_{}.tif", "dark{}.tif"),
        ("{}.tiff", "ref_pre_{}.tiff", "ref_post_{}.tiff", "Dark_{}.tiff"),
        ("p{}.tif", "Open_Beam_{}.tif", "I0_after_{}.tif", "dark_current_{}.tif"),
    ],
)
def test_names_tell_flats_and_darks_from_projections(tmp_path, views, before, after, darks):
    series = {views: VIEWS.reshape(12, 16, 5, 64), before: FLATS[:12], after: FLATS[12:]}
    for name, images in (series | {darks: DARKS}).items():
        write_tiffs(tmp_path, name, images)
    found = read(tmp_path, angles={"per_half_turn": 48})
    assert_is_the_scene(found)
    assert found.flat_positions == [0, COUNT]


def test_two_scans_in_a_folder_need_a_pattern(tmp_path):
    for name, images in (("dry_{}.tif", VIEWS[::-1]), ("wet_{}.tif", VIEWS)):
        write_tiffs(tmp_path, name, images.reshape(4, 48, 5, 64))
    beside(tmp_path)
    with pytest.raises(RectvError, match=r"dry_\*.tif \(4 files\), wet_\*.tif.*`projections`"):
        read(tmp_path)
    assert_is_the_scene(read(tmp_path, projections="wet_*"))


def test_a_gap_in_the_numbers_is_pointed_out(tmp_path):
    (tiff_folder(tmp_path, 12) / "tomo_5.tif").unlink()
    assert "after tomo_4.tif" in read(tmp_path, angles={"per_half_turn": 48}).warnings


def test_sinograms_as_tiffs(tmp_path):
    write_tiffs(tmp_path, "sino_{}.tif", VIEWS.swapaxes(0, 1), compression="zlib", rowsperstrip=20)
    beside(tmp_path)
    with pytest.raises(RectvError, match="`axes`"):
        read(tmp_path)
    assert_is_the_scene(read(tmp_path, axes="y:theta:x"))


def test_a_camera_on_its_side(tmp_path):
    write_tiffs(tmp_path, "scan.tif", [VIEWS.swapaxes(1, 2)])
    beside(tmp_path, axes=(0, 2, 1))
    assert_is_the_scene(read(tmp_path / "scan.tif", axes="theta:x:y"))


def test_flats_and_darks_named_in_parameters(tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", VIEWS)
    write_tiffs(tmp_path, "monday/a{}.tif", FLATS[:12])
    write_tiffs(tmp_path, "b{}.tif", FLATS[12:])
    np.save(tmp_path / "c.npy", DARKS)
    files = {"flats": "monday", "flats_after": "b*.tif", "darks": str(tmp_path / "c.npy")}
    named = {role: {"file": file} for role, file in files.items()}
    found = read(tmp_path / "scan.tif", angles={"degrees": list(DEGREES)}, **named)
    assert_is_the_scene(found)
    assert (found.flat_positions, found.warnings) == ([0, COUNT], "")


@pytest.mark.parametrize(
    ("stored", "axes"),
    [
        (VIEWS, None),
        (np.asfortranarray(VIEWS.astype(">f4")), "theta:y:x"),
        (VIEWS.swapaxes(0, 1), "y:theta:x"),
    ],
)
def test_npy(tmp_path, stored, axes):
    files = {"scan": stored, "flats": FLATS, "darks": DARKS, "theta": np.radians(DEGREES)}
    for name, array in files.items():
        np.save(tmp_path / name, array)
    for path in (tmp_path / "scan.npy", tmp_path):
        found = read(path, axes=axes)
        assert_is_the_scene(found)
        assert ("`axes` states it" in found.warnings) == (axes is None)
