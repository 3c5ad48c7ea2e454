from dataclasses import replace

import numpy as np
import pytest

from core.corrections.scenes import disc, everything, exact, expose, grains, scan_of
from rectv_core.parameters import Parameters
from rectv_core.scans.opening import open_scan
from rectv_core.scans.simulation import Foam
from rectv_core.survey.center.finder import find_center

FOAM = Foam(columns=160, rows=1, half_turns=6, per_half_turn=90, motion="drift")


def center_of(line_integrals, degrees, photons=10_000, **settings):
    scan = scan_of(*expose(line_integrals, photons), degrees=degrees)
    return find_center(scan, Parameters(**settings), *everything(scan))


def assert_sure(found, truth):
    assert found.column == pytest.approx(truth, abs=0.25)
    assert found.warning is None


@pytest.mark.parametrize("motion", ["drift", "burst"])
@pytest.mark.parametrize("offset", [-32, -10.4, 0.25, 21.7, 32])
def test_moving_foam(motion, offset):
    foam = replace(FOAM, motion=motion, center_offset=offset, seed=round(abs(offset)))
    assert_sure(center_of(exact(foam), foam.degrees), foam.center)


@pytest.mark.parametrize("photons", [1000, 10_000])
@pytest.mark.parametrize(
    "degrees",
    [
        2.0 * np.arange(540),
        70 - 2.0 * np.arange(540),
        180 / 89.75 * np.arange(540),
        np.delete(2.0 * np.arange(540), np.s_[100:400:7]),
        2.0 * np.arange(540) + np.random.default_rng(0).normal(0, 0.05, 540),
    ],
    ids=["forward", "backward", "interlaced", "dropped frames", "jitter"],
)
def test_moving_grains_without_a_container(degrees, photons):
    assert_sure(center_of(grains(degrees, 103.3, speed=1), degrees, photons), 103.3)


@pytest.mark.parametrize("degrees", [np.arange(180.0), np.arange(181.0), -np.arange(200.0)])
@pytest.mark.parametrize("center", [47.5, 80.2, 111.1])
def test_one_half_turn_of_a_still_sample(degrees, center):
    assert_sure(center_of(grains(degrees, center), degrees), center)


@pytest.mark.parametrize("half_turns", [1, 2])
@pytest.mark.parametrize("off_axis", [0, 5])
def test_a_short_scan_of_things_moving_in_a_container(half_turns, off_axis):
    degrees, center = np.arange(180.0 * half_turns), 150.3
    container = disc(256, center + off_axis * np.sin(np.radians(degrees)), 95) / 250
    inside = np.pad(grains(degrees, center - 70, speed=4), [(0, 0), (0, 0), (70, 26)])
    assert_sure(center_of(container[:, None] + inside, degrees), center)


@pytest.mark.parametrize("half_turns", [1, 2])
def test_a_short_scan_with_nothing_still_gets_a_warning(half_turns):
    degrees = np.arange(180.0 * half_turns)
    found = center_of(grains(degrees, 90, speed=4), degrees)
    assert found.column == pytest.approx(90, abs=8)
    assert "the sample moves" in found.warning


@pytest.mark.parametrize("seed", range(8))
def test_an_axis_near_the_edge_or_past_it_is_right_or_in_doubt(seed):
    foam = Foam(columns=96, rows=1, half_turns=4, per_half_turn=64, speed=0, seed=seed)
    whole = exact(foam)
    assert_sure(center_of(whole[..., 38:], foam.degrees), foam.center - 38)
    for lost in (46, 48, 51):
        found = center_of(whole[..., lost:], foam.degrees)
        assert found.warning or found.column == pytest.approx(foam.center - lost, abs=0.25)


@pytest.mark.parametrize("seed", range(4))
def test_a_foam_that_flows_about_an_offset_axis(seed):
    foam = Foam(columns=128, rows=4, per_half_turn=64, motion="flow", speed=3, seed=seed)
    assert_sure(center_of(exact(foam)[..., 46:], foam.degrees), foam.center - 46)


def test_stripes_and_a_flickering_beam_do_not_mislead():
    rng = np.random.default_rng(0)
    data = grains(FOAM.degrees, 60.7, speed=1) + rng.normal(0, 0.02, 160)
    data[..., 100:102] += 0.4
    data += rng.normal(0, 0.05, (len(data), 1, 1))
    assert center_of(data, FOAM.degrees).column == pytest.approx(60.7, abs=0.25)


def test_the_column_is_unbinned():
    data = grains(FOAM.degrees, 60.7).repeat(4, axis=1)
    assert_sure(center_of(data, FOAM.degrees, binning=4), 60.7)


def test_looks_beyond_a_selection_of_air_in_one_half_turn():
    data = grains(FOAM.degrees, 60.7, speed=1) * (np.arange(24) >= 8)[:, None]
    scan = scan_of(*expose(data), degrees=FOAM.degrees)
    assert_sure(find_center(scan, Parameters(), scan.views(5, 6), range(2)), 60.7)


@pytest.mark.parametrize("views", [90, 540])
@pytest.mark.parametrize("noisy", [False, True])
def test_an_empty_beam_gives_the_middle_and_says_so(views, noisy):
    data = np.zeros((views, 1, 160))
    scan = scan_of(*(expose(data) if noisy else [data]), degrees=FOAM.degrees[:views])
    found = find_center(scan, Parameters(), *everything(scan))
    assert found.column == 79.5
    assert "could not be found" in found.warning


def test_less_than_a_half_turn_gets_a_warning():
    degrees = np.arange(151.0)
    assert "covers only 150°" in center_of(grains(degrees, 80), degrees).warning


@pytest.mark.parametrize(
    ("name", "settings", "low", "high"),
    [
        ("tooth.h5", {}, 295, 296.5),
        ("gel.h5", {"values": "attenuation"}, 127.25, 127.75),
        ("savu-tiffs", {"angles": {"degrees": list(range(0, 181, 2))}}, 85, 87),
    ],
)
def test_measured_scans(measured, name, settings, low, high):
    parameters = Parameters(**settings)
    with open_scan(measured / name, parameters) as scan:
        found = find_center(scan, parameters, *everything(scan))
    assert low <= found.column <= high
    assert found.warning is None
