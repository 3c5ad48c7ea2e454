"""Scans for the tests of the corrections, the centre and the motion timeline."""

from functools import cache

import numpy as np

from rectv_core.corrections.sinograms import read_sinograms
from rectv_core.parameters import Parameters
from rectv_core.scans.opening import scan_from_arrays
from rectv_core.scans.simulation import Foam

DARK = 100
FOAM = Foam(columns=128, rows=8, half_turns=4, per_half_turn=64, center_offset=2.3)


@cache
def _line_integrals(foam):
    return foam.line_integrals()


def exact(foam=FOAM):
    """Line integrals (view, row, column), free to change."""
    return _line_integrals(foam).copy()


def expose(line_integrals, photons=10_000):
    """Noisy projections, flats and darks, as floats so that they can hold NaN."""
    rng = np.random.default_rng(0)
    beam = np.full((40, *line_integrals.shape[1:]), photons)
    means = photons * np.exp(-line_integrals), beam, 0 * beam[:6]
    return [rng.poisson(mean).astype(np.float32) + DARK for mean in means]


def scan_of(projections, flats=None, darks=None, degrees=FOAM.degrees, **settings):
    settings.setdefault("values", "attenuation" if flats is None else "counts")
    return scan_from_arrays(projections, degrees, Parameters(**settings), flats=flats, darks=darks)


def everything(scan):
    count, height, _ = scan.projections.shape
    return np.arange(count), range(height)


def correct(scan, center=FOAM.center, **settings):
    """The whole scan as (view, row, column), and its repairs."""
    sinograms, repairs = read_sinograms(scan, Parameters(**settings), *everything(scan), center)
    return sinograms.swapaxes(0, 1), repairs


def disc(columns, middle, radius):
    """The chords of a disc of unit attenuation, averaged over each pixel."""
    u = np.clip((np.arange(columns + 1) - 0.5 - np.asarray(middle)[..., None]) / radius, -1, 1)
    return np.diff(radius**2 * (u * np.sqrt(1 - u**2) + np.arcsin(u)))


def grains(degrees, center, columns=160, speed=0.0, seed=0):
    """Loose grains with no container, each drifting about `speed` pixels a half-turn."""
    rng = np.random.default_rng(seed)
    angles, times = np.radians(degrees), np.abs(degrees - degrees[0]) / 180
    total = 0
    for _ in range(25):
        start = rng.uniform(-0.22, 0.3, (2, 1)) * columns
        x, y = start + rng.normal(0, speed, (2, 1)) * times
        middle = center + x * np.cos(angles) + y * np.sin(angles)
        total += disc(columns, middle, rng.uniform(0.02, 0.06) * columns)
    return (1.5 / columns * total)[:, None]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
