import json

import h5py
import numpy as np
import pytest

import rectv
from rectv_core.parameters import Parameters
from rectv_core.pipeline.in_process import reconstruct_file
from rectv_core.results import file as results
from rectv_core.scans.simulation import Foam

FOAM = Foam(columns=48, rows=4, half_turns=2, per_half_turn=32)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    FOAM.save(path := tmp_path_factory.mktemp("scan") / "foam.h5")
    return path


def test_the_file_is_nexus_with_axes_and_provenance(scan, tmp_path):
    rectv.reconstruct_file(
        scan, tmp_path / "r.h5", binning=2, pixel_size_um=3, half_turn_seconds=0.2
    )
    with h5py.File(tmp_path / "r.h5") as file:
        assert file.attrs["rectv_format"] == 1
        entry = file[file.attrs["default"]]
        data = entry[entry.attrs["default"]]
        volume = data[data.attrs["signal"]]
        classes = [group.attrs["NX_class"] for group in (entry, data, entry["process"])]
        assert classes == ["NXentry", "NXdata", "NXprocess"]
        assert (volume.name, volume.dtype) == ("/entry/data/volume", np.float32)
        assert (
            volume.shape == tuple(len(data[axis]) for axis in data.attrs["axes"]) == (4, 2, 24, 24)
        )
        assert data["half_turn"][:].tolist() == [0.25, 0.75, 1.25, 1.75]
        assert data["row"][:].tolist() == [0.5, 2.5]
        np.testing.assert_allclose(data["time"], [0.05, 0.15, 0.25, 0.35])
        assert volume.attrs["voxel_size_um"] == 6
        np.testing.assert_allclose(
            volume.attrs["display_range"] / FOAM.attenuation, [0, 1], atol=0.25
        )
        used = json.loads(entry["process/parameters"][()])
        assert used["center"] == pytest.approx(FOAM.center, abs=0.25)
        assert used["device"] in ("cpu", "cuda")
        first = volume[...]
    rectv.reconstruct_file(scan, tmp_path / "r.h5", **used)
    with h5py.File(tmp_path / "r.h5") as file:
        np.testing.assert_array_equal(file["entry/data/volume"], first)


def test_arrays_and_files_give_the_same_result(scan, tmp_path):
    projections, flats, darks = FOAM.counts()
    result = rectv.reconstruct(projections, FOAM.degrees, flats=flats, darks=darks, iterations=5)
    result.save(tmp_path / "a.h5")
    rectv.reconstruct_file(scan, tmp_path / "b.h5", iterations=5)
    with h5py.File(tmp_path / "a.h5") as a, h5py.File(tmp_path / "b.h5") as b:
        for name in "data/volume", "data/half_turn", "data/row", "process/objective":
            np.testing.assert_array_equal(a["entry"][name], b["entry"][name])


def test_progress_rises_through_the_stages(scan, tmp_path):
    heard = []
    reconstruct_file(scan, tmp_path / "r.h5", Parameters(), report=heard.append)
    stages = list(dict.fromkeys(progress.stage for progress in heard))
    assert stages == ["preparing", "reading", "solving", "writing"]
    percents = [progress.percent for progress in heard]
    assert percents == sorted(percents)
    assert percents[-1] > 95
    assert all(p.seconds_left is not None for p in heard if p.iteration)


@pytest.mark.parametrize("stage", ["reading", "solving", "writing"])
def test_a_cancelled_run_leaves_the_earlier_result_and_nothing_else(scan, tmp_path, stage):
    (output := tmp_path / "r.h5").write_text("earlier")

    def cancel(progress):
        if progress.stage == stage:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct_file(scan, output, Parameters(iterations=5), report=cancel)
    assert list(tmp_path.iterdir()) == [output]
    assert output.read_text() == "earlier"


def test_the_scan_is_never_replaced_by_its_result(scan):
    before = scan.read_bytes()
    with pytest.raises(rectv.RectvError, match="may be part of a scan"):
        rectv.reconstruct_file(scan, scan.parent / "." / scan.name)
    assert scan.read_bytes() == before


def test_an_output_folder_that_is_not_there_is_named(scan, tmp_path):
    with pytest.raises(rectv.RectvError, match=r"Cannot write .*nowhere"):
        rectv.reconstruct_file(scan, tmp_path / "nowhere" / "r.h5")


def test_a_result_too_large_for_its_disk_is_refused_before_it_is_begun(tmp_path):
    with (
        pytest.raises(rectv.RectvError, match=r"takes 4 PB.*`binning`"),
        results.new_result(tmp_path / "r.h5", (10**3, 10**4, 10**4, 10**4)),
    ):
        pass
    assert not any(tmp_path.iterdir())


def test_rows_outside_the_beam_do_not_set_the_contrast(tmp_path):
    foam = Foam(columns=48, rows=6, half_turns=2, per_half_turn=48)
    projections, flats, darks = foam.counts()
    for images in (projections, flats):
        images[:, :2] = 100 + np.random.default_rng(0).poisson(2, images[:, :2].shape)
    given = {"flats": flats, "darks": darks, "center": foam.center, "method": "fbp"}
    result = rectv.reconstruct(projections, foam.degrees, **given)
    result.save(tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        high = file["entry/data/volume"].attrs["display_range"][1]
    unlit, lit = (np.percentile(rows, 99.8) for rows in np.split(result.volume, [2], axis=1))
    assert high == pytest.approx(lit, rel=0.25)
    assert unlit > 3 * lit
