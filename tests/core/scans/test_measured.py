"""Measured scans through `rectv reconstruct`."""

import json

import h5py
import numpy as np
import pytest

from rectv.cli import app
from rectv_core.common.errors import RectvError
from reference import relative_error


@pytest.fixture
def run(measured, tmp_path):
    def reconstruct(name, **parameters):
        arguments = [measured / name, "-o", tmp_path / "out.h5", "--params", json.dumps(parameters)]
        app(["reconstruct", *map(str, arguments)], standalone_mode=False)
        with h5py.File(tmp_path / "out.h5") as file:
            volume = file["entry/data/volume"][()]
            assert np.isfinite(volume).all()
            return volume, json.loads(file["entry/process/parameters"][()])

    return reconstruct


def test_tooth(run):
    volume, used = run("tooth.h5", method="fbp")
    assert 295 <= used["center"] <= 296.5
    assert volume[0, 0, 120:520, 120:520].mean() == pytest.approx(0.001795, rel=0.01)


def test_gel(run, measured):
    volume, used = run("gel.h5", half_turns=[28, 34])
    assert (used["values"], used["center"]) == ("attenuation", pytest.approx(127.5, abs=0.5))
    across = np.arange(256) - 127.5
    inside = np.hypot(across, across[:, None]) < 120
    dense = np.load(measured / "gel-last-frame.npy")
    assert relative_error(volume[-1, 0][inside], dense[inside]) < 0.128  # that of FBP


def test_savu_tiffs(run):
    with pytest.raises(RectvError, match=r"111 angles in angles.txt for 91 .*\[10, 101\]"):
        run("savu-tiffs")
    volume, used = run("savu-tiffs", angles={"entries": [10, 101]}, method="fbp")
    assert volume.shape == (1, 135, 160, 160)
    assert used["center"] == pytest.approx(86, abs=1)


@pytest.mark.parametrize("name", ["diad", "diad/k11-18014.nxs"])
def test_diad(run, name):
    volume, used = run(name, method="fbp", rows=[10, 12])
    assert volume.shape == (1, 2, 26, 26)
    assert used["image_key"] == "/entry/instrument/imaging/image_key"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nxtomo-missing-frames.nxs", r"pco1-24888\.hdf, which is missing"),
        ("aps-no-theta.h5", r"no theta.* 6401 angles .* for 11 projections.*`angles`"),
    ],
)
def test_those_that_cannot_be_reconstructed(run, name, message):
    with pytest.raises(RectvError, match=message):
        run(name)
