"""Whole reconstructions, with no parameters, against that of the scene's clean copy."""

from functools import partial
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from core.scans.scene import (
    COUNT,
    DARKS,
    DEGREES,
    FLATS,
    FOAM,
    FRAME_DEGREES,
    VIEWS,
    exchange,
    nxtomo_entry,
    tiff_folder,
    write_hdf5,
)
from rectv import reconstruct_file
from reference import psnr

RNG = np.random.default_rng(0)
DARK = DARKS.mean(0)
TRANSMISSION = (VIEWS - DARK) / (FLATS.mean(0) - DARK)
NO_FLATS = {"data_white": None, "data_dark": None}
UNIT_FLATS = {"data_white": np.ones((1, 5, 64)), "data_dark": np.zeros((1, 5, 64))}


def reconstructed(scan, folder):
    reconstruct_file(scan, folder / "result.h5", method="tv")
    with h5py.File(folder / "result.h5") as file:
        return SimpleNamespace(**{name: data[()] for name, data in file["entry/data"].items()})


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return reconstructed(exchange(folder), folder)


def nxtomo_in_wrapped_radians(folder):
    items = nxtomo_entry(angles=np.radians(FRAME_DEGREES % 360))
    items["entry/instrument/detector/data"] = np.concatenate([DARKS, FLATS, VIEWS]).astype(">f4")
    items["entry/instrument/detector/image_key"] = np.repeat([2, 1, 0], [6, 24, COUNT])
    items["entry/sample/rotation_angle"] = np.pad(np.radians(DEGREES % 360), (30, 0))
    return write_hdf5(folder / "scan.nxs", items, compression="gzip")


def sinograms(folder):
    return exchange(folder, data=(VIEWS.swapaxes(0, 1), {"axes": "y:theta:x"}))


@pytest.mark.parametrize("write", [nxtomo_in_wrapped_radians, sinograms, tiff_folder])
def test_the_same_numbers_give_the_same_result(tmp_path, clean, write):
    np.testing.assert_array_equal(reconstructed(write(tmp_path), tmp_path).volume, clean.volume)


def taken_at(degrees, folder):
    return exchange(folder, data=FOAM.counts(degrees)[0], theta=degrees % 360)


def dropped_frames(folder):
    kept = np.delete(np.arange(COUNT), [7, 8, 60, 101, 102, 103, 150])
    return exchange(folder, data=VIEWS[kept], theta=DEGREES[kept])


def fading_beam(folder):
    def faded(images, beam):
        return np.rint((images - DARK) * beam + DARK)

    views = faded(VIEWS, np.linspace(1, 0.8, COUNT)[:, None, None])
    flats = {"data_white_pre": FLATS[:12], "data_white_post": faded(FLATS[12:], 0.8)}
    return exchange(folder, data=views, data_white=None, **flats)


def constants(folder):
    fields = "process/acquisition/{0}_fields/{0}_field_value".format
    values = {fields("flat"): [9100.0], fields("dark"): [100.0]}
    return exchange(folder, values, data=np.rint(9000 * TRANSMISSION + 100), **NO_FLATS)


def eight_bits(folder):
    stacks = {"data": VIEWS, "data_white": FLATS, "data_dark": DARKS}
    return exchange(folder, **{name: np.rint(s / 42).astype("u1") for name, s in stacks.items()})


OTHER_NUMBERS = {
    "backwards": partial(taken_at, 30 - DEGREES),
    "jitter": partial(taken_at, DEGREES + RNG.normal(0, 0.3, COUNT)),
    "interlaced": partial(taken_at, DEGREES * (1 + 1 / (4 * 48))),
    "dropped frames": dropped_frames,
    "fading beam": fading_beam,
    "one flat and dark": partial(exchange, data_white=FLATS.mean(0), data_dark=DARKS[0]),
    "constant flat and dark": constants,
    "eight bits": eight_bits,
    "transmission": partial(exchange, data=TRANSMISSION.astype("f2"), **NO_FLATS),
    "attenuation": partial(exchange, data=-np.log(TRANSMISSION), **NO_FLATS),
    "transmission with unit flats": partial(exchange, data=TRANSMISSION, **UNIT_FLATS),
    "attenuation with unit flats": partial(exchange, data=-np.log(TRANSMISSION), **UNIT_FLATS),
}


@pytest.mark.parametrize("form", OTHER_NUMBERS)
@pytest.mark.slow
def test_other_numbers_score_within_a_decibel(tmp_path, clean, form):
    result = reconstructed(OTHER_NUMBERS[form](tmp_path), tmp_path)
    assert psnr(FOAM, result) > psnr(FOAM, clean) - 1 > 20
