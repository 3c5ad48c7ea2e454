"""`rectv inspect`, and the pictures of a scan."""

import json
import re
from dataclasses import replace

import h5py
import numpy as np
import pytest

from rectv_core.common.errors import ParameterError
from rectv_core.parameters import Parameters
from rectv_core.pipeline.inspection import scan_image
from rectv_core.scans.opening import open_scan
from rectv_core.scans.rock import Rock
from service.harness import invoke


def inspect(scan, *flags):
    return json.loads(invoke("inspect", scan, "--json", *flags).stdout)


def test_the_report_is_true_of_the_scene(foam, scan):
    found = inspect(scan)
    assert (found["format"], found["values"]) == ("Data Exchange", "counts")
    assert (found["shape"], found["half_turns"]) == ([384, 3, 64], 8)
    assert found["views_per_half_turn"] == [48] * 8
    assert found["center"] == pytest.approx(foam.center, abs=0.25)
    # That of photon counts, between the open beam's and the darkest ray's.
    assert 1 < found["noise"] * foam.photons**0.5 < 1.2 * np.e**0.5
    assert [each["half_turn"] for each in found["motion"] if each["moving"]] == [3, 4]
    assert (found["moving_span"], found["warnings"]) == ([3, 5], [])


def test_the_report_foretells_the_job(scan, tmp_path):
    flags = "--half-turns=2:6", "--binning=2", "--rows=0:2", "--iterations=2"
    flags += "--device=cpu", "--memory-limit=1GB"
    found = inspect(scan, *flags)
    invoke("reconstruct", scan, "-o", tmp_path / "result.h5", *flags)
    with h5py.File(tmp_path / "result.h5") as file:
        volume = file["entry/data/volume"]
        assert (list(volume.shape), volume.nbytes) == (found["output_shape"], found["output_bytes"])
        assert json.loads(file["entry/process/parameters"][()]) == found["parameters"]


def test_motion_outside_the_selection_is_shown_too(scan):
    found = inspect(scan, "--half-turns=0:2")
    assert (len(found["motion"]), found["moving_span"]) == (8, [3, 5])


def test_the_text_suggests_the_flag_for_what_moves_with_a_still_margin(scan):
    text = invoke("inspect", scan, "--center=33.7").stdout
    assert "33.7 as given" in text
    assert re.findall(r"(\d) +[\d.]+% +#+ moving", text) == ["3", "4"]
    assert "--half-turns 1:7" in text
    assert "rows 0:3" in text


@pytest.mark.parametrize(
    ("half_turns", "words"),
    [
        (1, "Motion cannot be seen"),
        (2, "Faint changes cannot be seen"),
        (3, "No change shows above the noise"),
        (26, r"0 to 25 +[\d.]+% +still"),
    ],
)
def test_scans_in_which_nothing_is_seen_to_move(foam, tmp_path, half_turns, words):
    replace(foam, rows=1, half_turns=half_turns, motion="still").save(tmp_path / "still.h5")
    assert re.search(words, invoke("inspect", tmp_path / "still.h5").stdout)


def test_a_faint_change_throughout_is_not_called_still(tmp_path):
    Rock(96, 1, 12, 64, contrast=0.06, filling=(0, 1), photons=3000).save(path := tmp_path / "s.h5")
    found, text = inspect(path), invoke("inspect", path).stdout
    assert found["moving_span"] is None  # too faint for a job's own survey
    assert found["changing_span"]
    assert found["advised_half_turns"] is None
    assert "may change faintly" in text
    assert "Keep all the half-turns" in text
    assert "--basis-size" not in text


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("half_turns", "filling"), [(32, (0.4, 0.6)), (64, (0.47, 0.47))])
def test_the_advice_keeps_every_filling_and_a_still_margin(tmp_path, half_turns, filling, seed):
    Rock(64, 1, half_turns, 48, filling=filling, seed=seed).save(tmp_path / "rock.h5")
    start, stop = inspect(tmp_path / "rock.h5")["advised_half_turns"]
    first, last = half_turns * np.array(filling)
    assert first - 8 < start <= first - 1
    assert last + 1 <= stop < last + 8


def test_rows_outside_the_beam_mislead_no_estimate(foam, tmp_path):
    replace(foam, rows=12).save(path := tmp_path / "scan.h5")
    alone = inspect(path, "--rows=8:12")
    with h5py.File(path, "r+") as file:
        for stack in (file["exchange/data"], file["exchange/data_white"]):
            stack[:, :8] = np.random.default_rng(0).poisson(120, stack[:, :8].shape)
    found = inspect(path)
    assert found["center"] == pytest.approx(foam.center, abs=0.25)
    assert found["noise"] == pytest.approx(alone["noise"], rel=0.05)
    assert (found["moving_span"], found["warnings"]) == ([3, 5], [])


def test_a_job_that_would_not_fit_is_still_inspected(scan):
    found = inspect(scan, "--memory-limit=1kB")
    assert found["memory_bytes"] > found["parameters"]["memory_limit"] == 1000
    assert "would be refused here: memory_limit" in found["warnings"][-1]


def test_pictures_show_line_integrals(foam, scan):
    exact, parameters = foam.line_integrals(), Parameters(center=foam.center)
    with open_scan(scan, parameters) as opened:
        projection = scan_image(opened, parameters, "projection", 17)
        sinogram = scan_image(opened, parameters, "sinogram")
        with pytest.raises(ParameterError, match="rows are 0 to 2, not 3"):
            scan_image(opened, parameters, "sinogram", 3)
    np.testing.assert_allclose(projection.values, exact[17], atol=0.08)
    np.testing.assert_allclose(sinogram.values, exact[:, 1], atol=0.08)
