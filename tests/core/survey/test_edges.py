"""Sinograms that are not zero at their edges."""

import numpy as np
import pytest

import rectv
from rectv_core.scans.simulation import Foam
from reference import psnr

STILL = {"columns": 96, "rows": 1, "half_turns": 2, "per_half_turn": 96, "motion": "still"}


def reconstruct(sinograms, degrees, center, **parameters):
    noisy = sinograms + np.random.default_rng(0).normal(0, 0.005, sinograms.shape)
    return rectv.reconstruct(noisy, degrees, values="attenuation", center=center, **parameters)


@pytest.mark.parametrize("method", ["fbp", "tv"])
@pytest.mark.parametrize("radius", [50, 60, 80])
def test_a_cylinder_wider_than_the_detector_comes_out_level(method, radius):
    across = np.arange(96) - 47.5
    sinogram = np.tile(np.sqrt(radius**2 - across**2) / radius, (128, 1))
    result = reconstruct(sinogram, np.arange(128) * 180 / 128, 47.5, method=method)
    distance = np.hypot(across, across[:, None])
    rings = [result.volume[0, 0][abs(distance - r) < 2].mean() * 2 * radius for r in (4, 25, 44)]
    assert np.ptp(rings) < 0.1
    assert rings[0] == pytest.approx(1, abs=0.1)
    assert any("reaches past the detector" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", ["fbp", "tv"])
@pytest.mark.parametrize(
    "level", [0.1, -0.05, np.linspace(0, 0.08, 96)], ids=["up", "down", "tilt"]
)
def test_air_that_does_not_read_zero_changes_nothing(method, level):
    foam = Foam(**STILL, diameter=0.8)
    clean, offset = (
        reconstruct(foam.line_integrals() + added, foam.degrees, foam.center, method=method)
        for added in (0, level)
    )
    assert offset.parameters["margin"] == 0
    assert psnr(foam, offset) > psnr(foam, clean) - 0.1


@pytest.mark.parametrize(
    "loss", [np.linspace(0, 0.3, 192), 0.6 * (np.arange(192) // 2 == 30)], ids=["fades", "dips"]
)
def test_a_changing_beam_is_not_a_wider_sample(loss):
    foam = Foam(**STILL)
    clean, faded = (
        reconstruct(foam.line_integrals() + added, foam.degrees, foam.center, method="fbp")
        for added in (0, loss[:, None, None])
    )
    assert (faded.parameters["margin"], faded.warnings) == (0, [])
    assert psnr(foam, faded) > psnr(foam, clean) - 0.5


@pytest.mark.parametrize("offset", [8, -19.3])
def test_what_one_side_misses_is_taken_from_the_opposite_view(offset):
    centred, moved = (Foam(**STILL, center_offset=by) for by in (offset % 1, offset))
    scores = [
        psnr(f, reconstruct(f.line_integrals(), f.degrees, f.center)) for f in (centred, moved)
    ]
    assert scores[1] > scores[0] - 1


def test_a_sample_that_fits_needs_no_margin_and_gets_no_warning():
    foam = Foam(**STILL)
    result = reconstruct(foam.line_integrals(), foam.degrees, foam.center, method="fbp")
    assert (result.parameters["margin"], result.warnings) == (0, [])


def test_a_given_margin_is_used():
    foam = Foam(**STILL, diameter=1.25)
    right, wrong = (
        reconstruct(foam.line_integrals(), foam.degrees, foam.center, margin=m) for m in (12, 48)
    )
    assert right.parameters["margin"] == 12
    assert psnr(foam, right) > psnr(foam, wrong) + 3
