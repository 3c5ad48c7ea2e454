"""What a result says of its scan."""

import json
import os

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import rectv
from core.scans.scene import COUNT, DEGREES, FOAM, KEYS, VIEWS, exchange, nxtomo_entry, write_hdf5
from rectv_core.parameters import Parameters
from rectv_core.results.exports.formats import export
from rectv_core.scans.opening import open_scan

TIMES = np.array([0.5, 1.25, 3.0])  # of the frames, in half-turns
HEAT = 20 + 100 * DEGREES / 180
AT_FRAMES = pytest.approx(20 + 100 * TIMES)


def provenance(path, roots=None, **parameters):
    with open_scan(path, Parameters(**parameters), roots) as scan:
        return scan.provenance(TIMES)


def among_frames(values, keys=KEYS):
    every = np.full(len(keys), -999.0)
    every[keys == 0] = values
    return every


def test_a_result_and_its_exports_carry_the_scan_its_description_and_its_logs(tmp_path):
    folder = tmp_path / os.fsdecode(b"caf\xe9")
    described = {
        "measurement/sample/name": "<b>泡</b> foam",
        "measurement/sample/mass": (1.5, {"units": "mg"}),
        "measurement/sample/experiment/proposal": np.array([b"60058"]),
        "measurement/sample/experimenter/email": "private",
        "measurement/instrument/sample/name": "the stage",
        "measurement/ancillary/furnace temperature": (HEAT, {"units": "°C"}),
    }
    scan, result = exchange(folder, described), tmp_path / "result.h5"
    rectv.reconstruct_file(
        scan, result, method="fbp", half_turns=(1, 3), center=FOAM.center, pixel_size_um=2
    )
    with h5py.File(result) as file:
        assert file["entry/process/scan"].asstr()[()] == f"{tmp_path}/caf\\udce9/scan.h5"
        assert file["entry/sample/name"].asstr()[()] == "<b>泡</b> foam"
        log = file["entry/logs/furnace_temperature"]
        assert log["half_turn"][:].tolist() == [1.25, 1.75, 2.25, 2.75]
        assert log["value"][:] == pytest.approx([145, 195, 245, 295])
        for axis in ("row", "y", "x"):
            pixels, lengths = file[f"entry/data/{axis}"], file[f"entry/data/{axis}_um"]
            assert (pixels.attrs["units"], lengths.attrs["units"]) == ("pixel", "um")
            assert lengths[:] == pytest.approx(2 * pixels[:])
    export(result, tmp_path / "out.tif", "tiff")
    export(result, tmp_path / "out.zarr", "ome-zarr")
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        told = json.loads(file.imagej_metadata["Info"])
    assert told == zarr.open_group(tmp_path / "out.zarr", mode="r").attrs["rectv"]
    assert told["sample"] == {"name": "<b>泡</b> foam", "mass": "1.5 mg"}
    assert told["experiment"] == {"experiment_proposal": "60058"}
    assert told["scan_fingerprint"] == provenance(scan).scan_fingerprint
    assert told["logs"]["furnace_temperature"]["units"] == "°C"


def test_the_fingerprint_follows_the_images_and_not_the_file(tmp_path):
    plain = exchange(tmp_path / "a")
    packed = exchange(tmp_path / "b", {"note": "later"}, {"compression": "gzip"})
    other = exchange(tmp_path / "c", data=VIEWS + 1)
    a, b, c = (provenance(path).scan_fingerprint for path in (plain, packed, other))
    assert a == b != c


def test_a_log_of_every_frame_skips_flats_darks_and_excluded_views(tmp_path):
    values = among_frames(np.where(np.arange(COUNT) == 24, 1e6, HEAT))
    items = nxtomo_entry("entry/tomo") | {
        "entry/title": "heating",
        "entry/Linkam/data": values.reshape(-1, 1, 1),
        "entry/load/data": h5py.ExternalLink("absent.h5", "/data"),
        "entry/instrument/imageNumber": np.arange(len(KEYS)),
    }
    found = provenance(write_hdf5(tmp_path / "scan.nxs", items), exclude=[24])
    assert found.experiment == {"title": "heating"}
    assert {name: log.values for name, log in found.logs.items()} == {"Linkam": AT_FRAMES}


def test_data_exchange_logs_its_darks_and_flats_too(tmp_path):
    scan = exchange(tmp_path, {"measurement/ancillary/load": np.pad(HEAT, (30, 0))})
    assert provenance(scan).logs["load"].values == AT_FRAMES


@pytest.mark.parametrize("epoch", [False, True])
def test_a_log_with_its_own_clock_is_matched_by_time_stamps(tmp_path, epoch):
    stamps = among_frames(10 + 2 * DEGREES / 180) + epoch * 1_767_225_600  # 2 s a half-turn
    start = {} if epoch else {"start": "2026-01-01T00:00:00Z"}
    logged = np.linspace(0, 10_000, 7)  # from 5 s before the first projection to 2.5 half-turns
    others = {
        "instrument/detector/time_stamp": (stamps, {"units": "s"} | start),
        "sample/temperature/time": (logged, {"units": "ms", "start": "2026-01-01T01:00:05+01:00"}),
        "sample/temperature/value": 20 + 100 * (logged / 1000 - 5) / 2,
    }
    log = provenance(write_hdf5(tmp_path / "scan.nxs", nxtomo_entry(**others))).logs["temperature"]
    assert log.values == [pytest.approx(70), pytest.approx(145), None]
    assert log.matched_by == "time stamps"


def test_without_time_stamps_the_speed_places_a_log_and_says_so(tmp_path):
    others = {"sample/load/time": [0, 8.0], "sample/load/value": [20, 420]}
    scan = write_hdf5(tmp_path / "scan.nxs", nxtomo_entry(**others))
    assert provenance(scan).logs == {}
    log = provenance(scan, half_turn_seconds=2).logs["load"]
    assert (log.values, log.matched_by) == (AT_FRAMES, "start time")


def test_joined_entries_join_their_logs_and_a_chosen_one_has_its_own_sample(tmp_path):
    for number, half in enumerate(np.split(np.arange(COUNT), 2)):
        others = {"sample/name": f"half {number}", "sample/heat": HEAT[half]}
        items = nxtomo_entry(f"entry{number}", VIEWS[half], 0 * half, DEGREES[half], **others)
        scan = write_hdf5(tmp_path / "scan.nxs", items)
    flats = {"constant": 1e4}
    assert provenance(scan, flats=flats).logs["heat"].values == AT_FRAMES
    assert provenance(scan, flats=flats, entry="entry1").sample == {"name": "half 1"}


def test_a_description_outside_the_roots_is_not_read(tmp_path):
    secret = write_hdf5(tmp_path / "secret.h5", {"name": "secret", "heat": HEAT})
    links = {"measurement/sample": h5py.ExternalLink(secret, "/")}
    scan = exchange(tmp_path / "root", links)
    assert provenance(scan).sample == {"name": "secret"}
    confined = provenance(scan, [tmp_path / "root"])
    assert (confined.sample, confined.logs) == ({}, {})
