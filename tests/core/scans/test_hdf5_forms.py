"""The scene in each of the ways that HDF5, Data Exchange and NXtomo can hold the same numbers."""

import h5py
import hdf5plugin
import numpy as np
import pytest

from core.scans.scene import (
    COUNT,
    DARKS,
    DEGREES,
    FLATS,
    FRAME_DEGREES,
    FRAMES,
    KEYS,
    VIEWS,
    assert_is_the_scene,
    degrees,
    exchange,
    nxtomo_entry,
    read,
    virtual,
    write_hdf5,
)
from rectv_core.common.errors import RectvError

STORAGE = {
    "contiguous": {},
    "frame chunks": {"chunks": (1, 5, 64)},
    "gzip tiles": {"chunks": (5, 2, 24), "compression": "gzip", "shuffle": True},
    "lzf sinograms": {"chunks": (6, 1, 64), "compression": "lzf", "fletcher32": True},
    "bitshuffle": {"chunks": (2, 5, 64), **hdf5plugin.Bitshuffle()},
    "blosc": dict(hdf5plugin.Blosc()),
    "lz4": dict(hdf5plugin.LZ4()),
    "zstd": dict(hdf5plugin.Zstd()),
    **{kind: {"dtype": kind} for kind in (">u2", "i2", ">i4", "u4", "u8", "f4", ">f4", ">f8")},
}


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.smoke
def test_any_storage_and_number_type(tmp_path, storage):
    found = read(exchange(tmp_path, storage=STORAGE[storage]))
    assert_is_the_scene(found)
    assert not found.warnings


@pytest.mark.parametrize("axes", ["y:theta:x", "theta:x:y", "y:x:theta", "x:y:theta", "x:theta:y"])
@pytest.mark.parametrize("labelled", [True, False])
def test_any_order_of_axes(tmp_path, axes, labelled):
    def stored(images, name):
        order = [["theta", "y", "x"].index(axis) for axis in axes.split(":")]
        return images.transpose(order), {"axes": axes.replace("theta", name)} if labelled else {}

    path = exchange(
        tmp_path,
        data=stored(VIEWS, "theta"),
        data_white=stored(FLATS, "theta_white"),
        data_dark=stored(DARKS, "theta_dark"),
        storage={"compression": "gzip"},
    )
    assert_is_the_scene(read(path) if labelled else read(path, axes=axes))


def test_one_tomogram_after_another_along_a_fourth_axis(tmp_path):
    data, theta = VIEWS.reshape(4, 48, 5, 64), DEGREES.reshape(4, 48)
    assert_is_the_scene(read(exchange(tmp_path, data=data, theta=theta)))


def test_flats_before_and_after(tmp_path):
    split = {"data_white": None, "data_white_pre": FLATS[:12], "data_white_post": FLATS[12:]}
    found = read(exchange(tmp_path, **split))
    assert_is_the_scene(found)
    assert found.flat_positions == [0, COUNT]


def test_flats_before_and_after_in_one_unlabelled_dataset(tmp_path):
    flats = FLATS.astype(float)
    assert read(exchange(tmp_path / "steady", data_white=flats)).flat_positions == [0]
    flats[12:] *= np.linspace(0.8, 1, 64)
    found = read(exchange(tmp_path / "drifted", data_white=flats))
    assert found.flat_positions == [0, COUNT]
    assert "flats change abruptly" in found.warnings


def test_data_exchange_with_other_names_and_a_placeholder(tmp_path):
    usual = {"data_white": np.zeros((1, 2, 2)), "data_dark": None, "theta": None}
    assert_is_the_scene(read(exchange(tmp_path, **usual, flat=FLATS, dark=DARKS, angles=DEGREES)))


def test_sinograms_whose_rows_are_called_z(tmp_path):
    assert_is_the_scene(
        read(exchange(tmp_path, data=(VIEWS.swapaxes(0, 1), {"axes": "z:theta:x"})))
    )


def test_counts_that_overflow_a_signed_type(tmp_path):
    stacks = {"data": 5 * VIEWS, "data_white": 5 * FLATS, "data_dark": 5 * DARKS}
    found = read(exchange(tmp_path, **{name: s.astype(">i2") for name, s in stacks.items()}))
    np.testing.assert_array_equal(found.views, stacks["data"])
    np.testing.assert_array_equal(found.flats, stacks["data_white"])
    assert "read as unsigned" in found.warnings
    # Counts that start from the least of a signed type are right as they are.
    shifted = {name: (s.astype(int) - 2**15).astype("i2") for name, s in stacks.items()}
    np.testing.assert_array_equal(
        read(exchange(tmp_path / "low", **shifted)).views, shifted["data"]
    )


def test_frames_marked_within_data_exchange(tmp_path):
    marked = {"data": FRAMES, "image_key": KEYS, "theta": FRAME_DEGREES}
    assert_is_the_scene(read(exchange(tmp_path, data_white=None, data_dark=None, **marked)))


def test_links_to_links_in_other_files(tmp_path):
    write_hdf5(tmp_path / "raw/frames.h5", {"pixels": VIEWS, "alias": h5py.SoftLink("/pixels")})
    write_hdf5(tmp_path / "raw/index.h5", {"views": h5py.ExternalLink("frames.h5", "/alias")})
    assert_is_the_scene(read(exchange(tmp_path, data=h5py.ExternalLink("raw/index.h5", "/views"))))


def test_a_scan_that_was_moved_away_from_its_absolute_links(tmp_path):
    write_hdf5(tmp_path / "frames.h5", {"data": VIEWS})
    link = h5py.ExternalLink("/beamline/2024/frames.h5", "/data")
    assert_is_the_scene(read(exchange(tmp_path, data=link), roots=[tmp_path]))


PIECES = {
    "blocks": [np.s_[:100], np.s_[100:]],
    "interleaved": [np.s_[0::3], np.s_[1::3], np.s_[2::3]],
    "interleaved blocks": [h5py.MultiBlockSlice(start, 8, 24, 4) for start in (0, 4)],
    "detector modules": [np.s_[:, :2], np.s_[:, 2:, :30], np.s_[:, 2:, 30:]],
    "a lone frame": [np.s_[0], np.s_[1:]],
}


@pytest.mark.parametrize("pieces", PIECES)
@pytest.mark.smoke
def test_virtual_datasets(tmp_path, pieces):
    whole, sources = write_hdf5(tmp_path / "whole.h5", {"data": VIEWS}), []
    with h5py.File(whole) as file:
        for number, place in enumerate(PIECES[pieces]):
            piece = file["data"][place]
            write_hdf5(tmp_path / f"part{number}.h5", {"data": piece}, compression="gzip")
            sources.append((f"part{number}.h5", "data", piece.shape, place))
    found = read(exchange(tmp_path, data=virtual(VIEWS.shape, sources)))
    assert_is_the_scene(found)
    assert not found.warnings


def test_a_virtual_dataset_cut_from_another_in_the_same_file(tmp_path):
    write_hdf5(tmp_path / "frames.h5", {"data": FRAMES})
    inner = virtual(FRAMES.shape, [("frames.h5", "data", FRAMES.shape, ...)])
    outer = h5py.VirtualLayout(VIEWS.shape, np.uint16)
    outer[...] = h5py.VirtualSource(".", "frames", FRAMES.shape)[18 : 18 + COUNT]
    assert_is_the_scene(read(exchange(tmp_path, {"frames": inner}, data=outer)))


def test_a_virtual_dataset_that_grows_with_its_source(tmp_path):
    write_hdf5(tmp_path / "frames.h5", {"data": VIEWS}, maxshape=(None, 5, 64))
    start, endless = (1, 5, 64), (None, 5, 64)
    layout = h5py.VirtualLayout(start, np.uint16, maxshape=endless)
    source = h5py.VirtualSource("frames.h5", "data", start, maxshape=endless)
    layout[: h5py.h5s.UNLIMITED] = source[: h5py.h5s.UNLIMITED]
    assert_is_the_scene(read(exchange(tmp_path, data=layout)))


def test_pixels_in_raw_files(tmp_path):
    raw = VIEWS.tobytes()
    (tmp_path / "a.raw").write_bytes(b"header" + raw[:1001])
    (tmp_path / "b.raw").write_bytes(raw[1001:])
    with h5py.File(path := exchange(tmp_path, data=None), "a") as file:
        segments = [("a.raw", 6, 1001), ("b.raw", 0, h5py.h5f.UNLIMITED)]
        file.create_dataset("exchange/data", VIEWS.shape, VIEWS.dtype, external=segments)
    assert_is_the_scene(read(path))


@pytest.mark.parametrize("name", ["entry", "scan 7", "entry1/tomo_entry"])
@pytest.mark.parametrize("keys", [KEYS.astype(np.uint8), KEYS.astype(float)], ids=["int", "float"])
def test_nxtomo_by_its_definition(tmp_path, name, keys):
    items = nxtomo_entry(name, keys=keys, definition=np.array([b"NXtomo"]))
    found = read(write_hdf5(tmp_path / "scan.nxs", items | {"calibration/data": FLATS}))
    assert_is_the_scene(found)
    assert (found.flat_positions, found.warnings) == ([0, COUNT], "")


@pytest.mark.parametrize("marks", ["invalid", "control", "none"])
def test_return_frames_are_left_out(tmp_path, marks):
    frames, angles = np.concatenate([FRAMES, VIEWS[:3]]), np.append(FRAME_DEGREES, [180, 90, 0])
    keys = np.append(KEYS, [3 if marks == "invalid" else 0] * 3)
    control = {"instrument/detector/image_key_control": np.append(KEYS, [-1] * 3)}
    items = nxtomo_entry("entry", frames, keys, angles, **(control if marks == "control" else {}))
    found = read(write_hdf5(tmp_path / "scan.nx", items))
    assert_is_the_scene(found)
    assert ("Left out 3 projections" in found.warnings) == (marks == "none")


def tomograms(path, angles, views=VIEWS, **second):
    """As ESRF writes a series: an entry for each half-turn, each with the same flats and darks."""
    items, keys = {}, np.repeat([2, 1, 0], [6, 24, 48])
    for number in range(4):
        own = slice(48 * number, 48 * number + 48)
        frames, turn = np.concatenate([DARKS, FLATS, views[own]]), np.pad(angles[own], (30, 0))
        others = second if number == 1 else {}
        items |= nxtomo_entry(f"entry{8 + number}", frames, keys, degrees(turn), **others)
    return write_hdf5(path, items)


@pytest.mark.parametrize("period", [1e9, 360, 180])
def test_an_entry_for_each_tomogram(tmp_path, period):
    found = read(tomograms(tmp_path / "scan.nx", DEGREES % period))
    assert_is_the_scene(found)
    assert "`entry` selects one" in found.warnings


def test_entries_at_other_heights_are_not_joined_unless_asked(tmp_path):
    path = tomograms(tmp_path / "scan.nx", DEGREES, **{"sample/z_translation": 2.0})
    with pytest.raises(RectvError, match=r"entry9 does not continue /entry8\. Set `entry`"):
        read(path)
    np.testing.assert_array_equal(read(path, entry="entry10").views, VIEWS[96:144])
    assert_is_the_scene(read(path, entry="*"))


def test_entries_of_other_samples_are_not_joined(tmp_path):
    views = np.concatenate([VIEWS[:48], np.roll(VIEWS[48:], 9, axis=2)])
    with pytest.raises(RectvError, match="does not continue"):
        read(tomograms(tmp_path / "scan.nx", DEGREES % 180, views))


def test_any_layout_by_naming_its_datasets(tmp_path):
    items = {"a/one": VIEWS, "a/two": FLATS, "b/three": DARKS, "b/four": DEGREES, "c": VIEWS // 2}
    path = write_hdf5(tmp_path / "odd.hdf", items)
    with pytest.raises(RectvError, match=r"several stacks: .*/a/one \(192, 5, 64\).*`projections`"):
        read(path)
    sources = {"flats": "/a/two", "darks": "b/three", "angles": "/b/four"}
    named = {role: {"dataset": dataset} for role, dataset in sources.items()}
    assert_is_the_scene(read(path, projections="/a/one", **named))


def test_flats_and_darks_from_other_files(tmp_path):
    write_hdf5(tmp_path / "other.nxs", nxtomo_entry())
    write_hdf5(tmp_path / "night.h5", {"entry/data/data": DARKS})
    path = exchange(tmp_path, data_white=FLATS // 2, data_dark=h5py.ExternalLink("gone.h5", "/"))
    assert_is_the_scene(read(path, flats={"file": "other.nxs"}, darks={"file": "night.h5"}))


def test_unmarked_flats_and_darks_among_the_frames(tmp_path):
    path = write_hdf5(tmp_path / "scan.h5", {"data": FRAMES, "stage": degrees(FRAME_DEGREES)})
    spans = {"darks": (0, 6), "flats": (6, 18), "flats_after": (18 + COUNT, 30 + COUNT)}
    found = read(path, **{role: {"entries": span} for role, span in spans.items()})
    assert_is_the_scene(found)
    assert found.flat_positions == [0, COUNT]
    some = read(path, flats={"dataset": "data", "entries": (6, 8)}, exclude=[(0, 18), (210, 222)])
    np.testing.assert_array_equal(some.flats, FLATS[:2])


def test_what_the_reader_settled_reads_the_scan_the_same_way(tmp_path):
    items = {"camera/data": FRAMES, "camera/image_key": KEYS, "theta": np.radians(FRAME_DEGREES)}
    settled = read(path := write_hdf5(tmp_path / "scan.h5", items)).scan.settled
    assert settled.keys() == {
        "projections",
        "image_key",
        "angle_unit",
        "values",
        "monitor",
        "blocked_rays",
    }
    assert_is_the_scene(read(path, **settled))
