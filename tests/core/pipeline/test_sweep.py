"""`rectv sweep`."""

import json
import re

import h5py
import numpy as np
import pytest
from PIL import Image

from rectv_core.common.errors import RectvError
from reference import relative_error
from service.harness import invoke

QUICK = "--half-turns=3:5", "--iterations=8", "--tolerance=0"
# What a job would choose anew at each centre, and a sweep does not.
SETTLED = '--params={"stripes": "off", "tv_weight": 0.05, "time_weight": 1}'


def volume_of(result):
    with h5py.File(result) as file:
        return file["entry/data/volume"][()]


@pytest.mark.parametrize(
    ("parameter", "values", "flags"),
    [
        ("center", "32.5,33.75", [SETTLED, "--method=fbp"]),
        ("center", "32.5,33.75", [SETTLED, "--rows=1:2"]),
        ("center", "32.5,33.75", ["--method=fbp", "--rows=0:2", "--binning=2"]),
        ("tv_weight", "1e-2,0.5", ["--center=33.75", "--method=tv"]),
        ("time-weight", "0,4", ["--center=33.75"]),
        ("change_weight", "0,0.5", ["--center=33.75", "--method=tv"]),
        ("basis_size", "1,4", ["--center=33.75", "--frames=4", "--method=tv"]),
    ],
)
@pytest.mark.slow
def test_a_label_typed_back_in_gives_its_image(scan, tmp_path, parameter, values, flags):
    sweep, result = tmp_path / "sweep.h5", tmp_path / "result.h5"
    printed = invoke("sweep", scan, parameter, values, "-o", sweep, *QUICK, *flags).stdout
    labels = re.findall(r"slice \d: (\S+) (\S+)", printed)
    first, second = volume_of(sweep).swapaxes(0, 1)
    assert relative_error(first, second) > 0.03
    for label, image in zip(labels, (first, second), strict=True):
        invoke("reconstruct", scan, "-o", result, *QUICK, *flags, *label)
        job = volume_of(result)
        assert relative_error(image, job[:, job.shape[1] // 2]) < 0.01


def test_a_range_has_exact_values_and_a_picture_for_each(scan, tmp_path):
    sweep, images = tmp_path / "axis.h5", tmp_path / "images"
    flags = "--method=fbp", "--half-turns=0:1", "-o", sweep, "--images", images
    invoke("sweep", scan, "center", "33.1:33.3:0.1", "40", *flags)
    with h5py.File(sweep) as file:
        stored = json.loads(file["entry/process/sweep"][()])
    assert stored == {"parameter": "center", "values": [33.1, 33.2, 33.3, 40]}
    files = sorted(images.iterdir())
    assert [file.name for file in files[2:]] == ["02_center_33.3.png", "03_center_40.png"]
    tiles = [np.array(Image.open(file)) for file in files]
    np.testing.assert_array_equal(
        Image.open(tmp_path / "axis.png"), np.block([tiles[:2], tiles[2:]])
    )
    assert len({tile[:32].tobytes() for tile in tiles}) == 4  # their captions


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["binning", "1,2"], "parameter: .*'center'"),
        (["center", "ten"], "Cannot read 'ten'"),
        (["center", "30:34"], "FIRST:LAST:STEP"),
        (["center", "30:34:0"], "Cannot read"),
        (["center", "34:30:1"], "from 1 to 100 values"),
        (["center", "0:60:0.001"], "from 1 to 100 values"),
        (["center", "30,64"], "from 0 to 63 for this scan, not 64"),
        (["center", "nan"], "finite"),
        (["basis_size", "2.5"], "basis_size cannot be 2.5"),
        (["tv_weight", "1", "--method=fbp"], "FBP does not use tv_weight"),
    ],
)
def test_a_bad_sweep_is_refused_with_its_cause(scan, tmp_path, arguments, cause):
    with pytest.raises(RectvError, match=cause):
        invoke("sweep", scan, *arguments, "-o", tmp_path / "sweep.h5")
    assert list(tmp_path.iterdir()) == []


def test_a_sweep_never_overwrites_the_scan(scan):
    before = scan.read_bytes()
    with pytest.raises(RectvError, match="not a result"):
        invoke("sweep", scan, "center", "33", "--method=fbp", "-o", scan)
    assert scan.read_bytes() == before
