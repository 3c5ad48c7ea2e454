from dataclasses import replace

import numpy as np
import pytest

from core.corrections.scenes import DARK, FOAM, correct, disc, exact, expose, grains, rms, scan_of

VIEWS = len(FOAM.degrees)


@pytest.mark.parametrize(
    ("projections", "flats", "darks"),
    [
        *((value, None, None) for value in (0, DARK, 5000, 65_535, np.nan, np.inf, -np.inf)),
        *((None, value, None) for value in (0, DARK, DARK + 3, 65_535, np.nan, np.inf)),
        *((None, None, value) for value in (3000, 65_535, np.nan, -np.inf)),
        (0, 0, 0),
        (65_535, 65_535, 65_535),
        (65_535, 65_535, None),
    ],
)
def test_a_bad_pixel_is_repaired_and_counted(projections, flats, darks):
    images = expose(exact())
    for stack, value in zip(images, (projections, flats, darks), strict=True):
        if value is not None:
            stack[:, 4, 45] = value
    result, repairs = correct(scan_of(*images))
    assert rms((result - exact())[:, 4, 45]) < 0.02
    assert (repairs.defective, repairs.zingers, repairs.opaque) == (VIEWS, 0, 0)
    assert repairs.warnings(FOAM.rows * FOAM.columns) == []  # one pixel is only a count


@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize(
    "where",
    [np.s_[:, :, 70], np.s_[:, :, 0], np.s_[:, 3], np.s_[:, 3:5], np.s_[40], np.s_[9, 2:6, 50:56]],
    ids=["column", "edge", "row", "two rows", "view", "patch"],
)
def test_larger_gaps_are_filled(where, value):
    data, flats, darks = expose(exact())
    data[where] = value
    result, repairs = correct(scan_of(data, flats, darks))
    assert rms((result - exact())[where]) < 0.035
    assert (repairs.defective, repairs.lost) == (data[where].size, 0)


def test_a_bad_pixel_on_an_edge_is_filled_along_the_edge():
    data = exact()
    wall = round(FOAM.center - FOAM.radius)
    data[:, 4, wall] = np.nan
    np.testing.assert_allclose(correct(scan_of(data))[0], exact(), atol=1e-6)


def test_a_run_of_blank_views_is_reported_as_lost():
    data = exact()
    data[50:55] = np.nan
    result, repairs = correct(scan_of(data))
    assert (repairs.defective, repairs.lost) == (2 * data[0].size, 3 * data[0].size)
    assert rms((result - exact())[50:55]) < 0.15
    assert "leave out blank projections" in repairs.warnings(FOAM.rows * FOAM.columns)[0]


def with_read_noise(images):
    return [stack + np.random.default_rng(1).normal(0, 3, stack.shape) for stack in images]


def test_a_view_with_the_shutter_closed_is_filled_from_its_neighbours():
    data, flats, darks = expose(exact())
    data[40] = DARK
    result, repairs = correct(scan_of(*with_read_noise([data, flats, darks])))
    assert rms((result - exact())[40]) < 0.035
    assert (repairs.defective, repairs.opaque) == (data[40].size, 0)


def test_columns_outside_the_beam_read_as_the_air_beside_them():
    truth = np.pad(exact(), [(0, 0), (0, 0), (12, 12)])
    data, flats, darks = expose(truth)
    for stack in (data, flats):
        stack[..., :9] = stack[..., -9:] = DARK + 2
    result, _ = correct(scan_of(*with_read_noise([data, flats, darks])), FOAM.center + 12)
    assert np.abs(result - truth).max() < 0.1


def test_an_opaque_pin_is_clamped_and_not_smeared():
    pin = 30 * disc(FOAM.columns, FOAM.center + 25 * np.cos(np.radians(FOAM.degrees)), 6)[:, None]
    data, flats, darks = expose(exact() + pin)
    result, repairs = correct(scan_of(data, flats, darks))
    np.testing.assert_allclose(result[data == DARK], np.log(10_000 / 0.5), atol=0.01)
    assert (repairs.defective, repairs.opaque) == (0, np.sum(data == DARK))
    assert np.abs((result - exact()) * (pin == 0)).max() < 0.1
    assert "clamped" in repairs.warnings(FOAM.rows * FOAM.columns)[0]


@pytest.mark.parametrize("rows", [1, 8])
def test_zingers_are_removed_unless_that_is_turned_off(rows):
    truth = exact(replace(FOAM, rows=rows))
    data, flats, darks = expose(truth)
    rng, struck = np.random.default_rng(2), np.zeros(data.shape, bool)
    for view in range(0, VIEWS, 2):
        row, column, size = rng.integers(rows), rng.integers(15, 115), rng.integers(1, 3)
        struck[view, row : row + size, column : column + size] = True
    data[struck] += rng.uniform(4000, 40_000, struck.sum())
    scan = scan_of(data, flats, darks)
    result, repairs = correct(scan)
    assert 0.97 * struck.sum() <= repairs.zingers <= struck.sum()
    assert np.mean(np.abs(result - truth)[struck] < 0.1) > 0.97
    assert rms((result - truth)[~struck]) < 0.016  # the noise alone
    kept, repairs = correct(scan, zingers=False)
    assert repairs.zingers == 0
    assert (kept - truth)[struck].max() < -0.3


@pytest.mark.parametrize("rows", [1, 8])
def test_saturated_zingers_are_removed_even_in_clusters(rows):
    truth = exact(replace(FOAM, rows=rows))
    data, flats, darks = expose(truth)
    data[np.random.default_rng(0).random(data.shape) < 0.003] = 65_535
    data[20, :4, 60:64] = 65_535
    assert np.abs(correct(scan_of(data, flats, darks))[0] - truth).max() < 0.25


@pytest.mark.parametrize("photons", [100, 10**6])
def test_neither_noise_nor_the_cusps_between_grains_pass_for_zingers(photons):
    images = expose(2 * grains(FOAM.degrees, 60, columns=128), photons)
    assert correct(scan_of(*images), center=60)[1].warnings(1000) == []


def test_a_crack_seen_edge_on_in_one_view_is_kept():
    data = exact()
    data[30, :, 60] -= 0.4
    np.testing.assert_array_equal(correct(scan_of(data))[0], data)
