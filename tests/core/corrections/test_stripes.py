from dataclasses import replace

import numpy as np
import pytest
from algotom.prep import removal

from core.corrections.scenes import correct, disc, exact, expose, rms, scan_of
from rectv_core.scans.simulation import Foam

FOAM = Foam(columns=256, rows=1, half_turns=4, per_half_turn=96, motion="drift", center_offset=3.3)


def stripes(kind):
    offsets = np.zeros(FOAM.columns)
    if kind == "lone":
        offsets[[40, 75, 76, 150, 200, 201, 202]] = 0.05, -0.08, -0.06, 0.1, 0.07, 0.07, 0.07
    elif kind == "broad":
        offsets[60:75] = 0.08
    else:
        offsets = np.random.default_rng(0).normal(0, 0.02, FOAM.columns)
    return offsets


def ring_size(error):
    """Of the part common to all views, weighted by frequency as a reconstruction weights it."""
    spectrum = np.fft.rfft(error.mean(0), norm="ortho")
    return rms(np.abs(spectrum) * np.linspace(0, 2, spectrum.shape[-1]) ** 0.5)


def both_ways(line_integrals, foam=FOAM, mode="auto"):
    scan = scan_of(*expose(line_integrals), degrees=foam.degrees)
    return [correct(scan, foam.center, stripes=choice)[0] for choice in ("off", mode)]


@pytest.mark.parametrize("mode", ["auto", "strong"])
@pytest.mark.parametrize("kind", ["lone", "broad", "everywhere"])
def test_stripes_are_removed_from_a_moving_sample_without_touching_its_motion(kind, mode):
    truth = exact(FOAM)
    before, after = both_ways(truth + stripes(kind), mode=mode)
    assert ring_size(after - truth) < 0.3 * ring_size(before - truth)
    assert np.ptp(after - before, axis=0).max() < 1e-5


def test_a_whole_turn_shows_wide_stripes_that_are_fainter_than_the_sample_is_uneven():
    foam = replace(FOAM, motion="still")
    offsets = np.zeros(foam.columns)
    offsets[70:79], offsets[160:164] = 0.03, -0.025
    before, after = both_ways(exact(foam) + offsets, foam)
    assert rms((before - after).mean(0) - offsets) < 0.3 * rms(offsets)


@pytest.mark.parametrize("error", [0.5, 1.5, 4, 20])
def test_a_wrong_centre_does_not_make_stripes_of_the_sample(error):
    scan = scan_of(*expose(exact(FOAM)), degrees=FOAM.degrees)
    before, after = (correct(scan, FOAM.center + error, stripes=m)[0] for m in ("off", "auto"))
    assert np.abs(after - before).max() < 0.01


def test_strong_goes_further_on_stripes_that_are_not_sharp():
    truth = exact(FOAM)
    soft = np.convolve(stripes("everywhere"), np.ones(3) / 2, "same")
    auto, strong = (both_ways(truth + soft, mode=mode)[1] for mode in ("auto", "strong"))
    assert ring_size(strong - truth) < 0.75 * ring_size(auto - truth)


def tube(outer, inner):
    return disc(FOAM.columns, FOAM.center, outer) - disc(FOAM.columns, FOAM.center, inner)


@pytest.mark.parametrize("mode", ["auto", "strong"])
@pytest.mark.parametrize(
    "rings",
    [
        0.02 * tube(122, 120.5),
        0.03 * tube(50, 49),
        0.05 * disc(FOAM.columns, FOAM.center, 1.5),
        sum(0.004 * tube(radius, radius - 3) for radius in range(8, 110, 6)),
    ],
    ids=["capillary", "inner tube", "wire on the axis", "rolled foil"],
)
def test_rings_in_the_sample_are_kept(rings, mode):
    before, after = both_ways(exact(FOAM) + rings, mode=mode)
    assert np.abs(after - before).max() < 0.01


@pytest.mark.parametrize("half_turns", [1, 4])
def test_a_wall_whose_twin_is_beyond_the_detector_is_kept(half_turns):
    foam = replace(FOAM, center_offset=40.6, half_turns=half_turns)
    before, after = both_ways(exact(foam), foam)
    assert np.abs(after - before).max() < 0.01


@pytest.mark.parametrize("kind", ["lone", "everywhere"])
def test_no_worse_than_algotom(kind):
    truth = exact(FOAM)
    before, after = both_ways(truth + stripes(kind))
    peers = [removal.remove_stripe_based_sorting(before[:, 0], s)[:, None] for s in (5, 11, 21)]
    peers += [removal.remove_stripe_based_normalization(before[:, 0], s)[:, None] for s in (2, 5)]
    assert ring_size(after - truth) < 1.1 * min(ring_size(peer - truth) for peer in peers)
