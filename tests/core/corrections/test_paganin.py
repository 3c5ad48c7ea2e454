import numpy as np
import pytest
from algotom.prep import filtering

from core.corrections.scenes import correct, exact, expose, scan_of
from rectv_core.common.errors import ParameterError
from rectv_core.corrections.sinograms import read_sinograms
from rectv_core.parameters import Parameters
from rectv_core.scans.simulation import Foam

PAGANIN = {"energy_kev": 12.39842, "distance_mm": 100, "delta_beta": 40}  # a wavelength of 1 Å
PIXEL_UM = 2
LENGTH_SQUARED = 1e-10 * 0.1 * 40 / (4 * np.pi) / 2e-6**2  # in pixels
DEGREES = np.array([0.0, 60, 120, 180])


def blob_and_its_image():
    """The contact transmission T of a Gaussian blob, and (1 − L²∇²) T by the transport of
    intensity."""
    y, x = np.mgrid[-40:40, -45:55]
    squared, variance = x**2 + y**2, 16
    dip = 0.5 * np.exp(-squared / (2 * variance))
    laplacian = -dip * (squared / variance**2 - 2 / variance)
    return 1 - dip, 1 - dip - LENGTH_SQUARED * laplacian


def retrieved(transmission):
    scan = scan_of(
        [transmission] * 4, degrees=DEGREES, values="transmission", pixel_size_um=PIXEL_UM
    )
    return correct(scan, paganin=PAGANIN)[0][0]


def test_a_blob_is_recovered_from_its_fringes():
    contact, image = blob_and_its_image()
    image = np.maximum(image, 0)
    assert np.abs(image - contact).max() > 0.3
    np.testing.assert_allclose(retrieved(image), -np.log(contact), atol=1e-4)


def test_agrees_with_algotom():
    _, image = blob_and_its_image()
    # Its filter is 1 / (1 + ratio (u² + v²)), with u and v in cycles a pixel.
    ratio = 4 * np.pi**2 * LENGTH_SQUARED
    peer = filtering.fresnel_filter(image, ratio, dim=2, pad=0, apply_log=False)
    np.testing.assert_allclose(retrieved(image), -np.log(peer), atol=1e-4)


@pytest.mark.parametrize("delta_beta", [1, 40])
def test_slabs_agree_with_the_whole(delta_beta):
    foam = Foam(columns=48, rows=72, half_turns=1, per_half_turn=8)
    scan = scan_of(*expose(exact(foam)), degrees=foam.degrees, pixel_size_um=PIXEL_UM)
    parameters = Parameters(paganin=PAGANIN | {"delta_beta": delta_beta})
    whole, _ = read_sinograms(scan, parameters, np.arange(8), range(72))
    for rows in (range(3), range(35, 36), range(40, 72)):
        slab, _ = read_sinograms(scan, parameters, np.arange(8), rows)
        np.testing.assert_allclose(slab, whole[rows], atol=5e-4)


def test_a_missing_pixel_size_is_named():
    with pytest.raises(ParameterError, match="Set pixel_size_um") as error:
        correct(scan_of(exact()), paganin=PAGANIN)
    assert error.value.field == "pixel_size_um"
