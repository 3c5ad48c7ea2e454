import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from core.corrections.scenes import DARK, FOAM, correct, everything, exact, expose, rms, scan_of
from rectv_core.corrections import sinograms as module
from rectv_core.corrections.repairs import Repairs
from rectv_core.corrections.sinograms import read_sinograms, working_bytes
from rectv_core.parameters import Parameters
from rectv_core.scans.opening import scan_from_arrays

PLAIN = {"stripes": "off", "zingers": False}


def test_clean_counts_follow_the_textbook_formula():
    data, flats, darks = expose(exact())
    result, repairs = correct(scan_of(data, flats, darks), stripes="off")
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, -np.log((data - DARK) / (flats.mean(0) - DARK)), atol=1e-5)
    assert repairs == Repairs(values=data.size)
    assert repairs.warnings(FOAM.rows * FOAM.columns) == []


@pytest.mark.parametrize("values", ["transmission", "attenuation"])
def test_defaults_leave_exact_data_alone(values):
    data = np.exp(-exact()) if values == "transmission" else exact()
    result, repairs = correct(scan_of(data, values=values))
    np.testing.assert_allclose(result, exact(), atol=1e-6)
    assert repairs.warnings(FOAM.rows * FOAM.columns) == []


@pytest.mark.parametrize("binning", [2, 4, 8])
def test_binning_averages_line_integrals_and_drops_spare_columns_at_the_right(binning):
    data = exact()[..., :125]
    result, _ = correct(scan_of(data), binning=binning, **PLAIN)
    columns = 125 // binning
    bins = data[..., : columns * binning].reshape(len(data), -1, binning, columns, binning)
    np.testing.assert_allclose(result, bins.mean((2, 4)), atol=1e-6)


def test_flats_and_darks_are_interpolated_between_their_positions():
    def drift(position):
        return np.interp(position, [10, 100, 200], [1, 0.7, 0.9])

    truth = exact()
    level = drift(np.arange(len(truth)) + 0.5)[:, None, None]
    data = 1000 * level * np.exp(-truth) + 50 / 0.7 * level
    image = np.ones((1, *truth.shape[1:]))
    scans = {
        at: scan_of(data, (1000 + 50 / 0.7) * drift(at) * image, 50 / 0.7 * drift(at) * image)
        for at in (10, 100, 200)
    }
    scan = replace(
        scans[10],
        flats=tuple(replace(scan.flats[0], position=at) for at, scan in scans.items()),
        darks=tuple(replace(scan.darks[0], position=at) for at, scan in scans.items()),
    )
    np.testing.assert_allclose(correct(scan, **PLAIN)[0], truth, atol=1e-5)


def test_zingers_blank_frames_and_nan_among_the_flats_and_darks_are_ignored():
    data, flats, darks = expose(exact())
    clean, _ = correct(scan_of(data, flats, darks), **PLAIN)
    flats[:4] = DARK
    flats[9, 2, 30], flats[10, 3, 40], flats[11, 4, 50] = 60_000, np.nan, np.inf
    darks[1, 5, 60] = 60_000
    result, repairs = correct(scan_of(data, flats, darks), **PLAIN)
    assert np.abs(result - clean).max() < 0.004
    assert repairs.defective == 0


def damaged_scan():
    rng = np.random.default_rng(1)
    data, flats, darks = expose(exact() + rng.normal(0, 0.02, (FOAM.rows, FOAM.columns)))
    for value in (0, np.nan, 60_000):
        data[rng.random(data.shape) < 0.003] = value
    data[:, 3], data[77], data[:, 5, 50], flats[:, :, 90] = np.nan, 0, 9000, 0
    data[100:120, :, 20:40] = DARK
    return scan_of(data, flats, darks)


@pytest.mark.parametrize("binning", [1, 2])
def test_parts_equal_the_whole_however_rows_and_views_are_divided(binning):
    scan, parameters = damaged_scan(), Parameters(binning=binning)
    views, rows = everything(scan)
    whole, repairs = read_sinograms(scan, parameters, views, rows, FOAM.center)
    total = Repairs()
    for top, bottom in [(0, 2), (2, 4), (4, 8)]:
        for part in (views[:77], views[77::2], views[78::2]):
            piece, found = read_sinograms(scan, parameters, part, range(top, bottom), FOAM.center)
            np.testing.assert_array_equal(piece, whole[top // binning : bottom // binning, part])
            total += found
    assert total == repairs
    assert min(repairs.defective, repairs.zingers, repairs.opaque) > 0


def test_the_size_of_bands_and_blocks_changes_nothing(monkeypatch):
    whole, repairs = correct(damaged_scan(), binning=2)
    monkeypatch.setattr(module, "BAND_PIXELS", 1)
    monkeypatch.setattr(module, "_BLOCK_PIXELS", 1)
    pieces, found = correct(damaged_scan(), binning=2)
    np.testing.assert_array_equal(pieces, whole)
    assert found == repairs


@pytest.mark.parametrize("value", [500.0, np.nan, DARK])
@pytest.mark.parametrize("paganin", [None, {"energy_kev": 20, "distance_mm": 9, "delta_beta": 9}])
@pytest.mark.slow
def test_working_bytes_bounds_what_is_allocated(value, paganin):
    data = np.full((60, 24, 600), value)
    scan = scan_of(data, 1000, DARK, degrees=3.0 * np.arange(60), pixel_size_um=1)
    parameters = Parameters(paganin=paganin)
    tracemalloc.start()
    try:
        result, _ = read_sinograms(scan, parameters, np.arange(60), range(4, 20))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak - result.nbytes <= working_bytes(scan, parameters, 60, 16)
    assert working_bytes(scan, parameters, 60, 16) == working_bytes(scan, parameters, 10**6, 16)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", ["counts", "transmission", "attenuation"])
@given(data=st.data())
def test_any_numbers_at_all_give_a_finite_result(values, data):
    shape = data.draw(array_shapes(min_dims=2, max_dims=2, max_side=3))
    shape = (data.draw(st.sampled_from([4, 30])), shape[0], 9 * shape[1])
    projections, flats, darks = (data.draw(arrays(np.float32, shape)) for _ in range(3))
    sound = scan_of(np.ones(shape), 2, 0, degrees=np.linspace(0, 180, shape[0]))

    def stack(images):
        return replace(sound.flats[0], images=Images(images))

    scan = replace(
        sound,
        projections=Images(projections),
        values=values,
        flats=(stack(flats),),
        darks=(stack(darks),),
    )
    assert np.isfinite(correct(scan, center=4.0)[0]).all()


class Images:
    """A stack that the readers have not looked into, and so cannot have refused."""

    def __init__(self, array):
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def read(self, images, rows):
        return self.array[images, rows]


def test_heavy_damage_leaves_the_rest_near_the_truth():
    result, repairs = correct(damaged_scan())
    error = result - exact()
    error[100:120, :, 20:40] = 0
    assert rms(error) < 0.03
    assert repairs.lost == FOAM.columns  # where the blank row meets the blank view


def test_a_scan_that_can_be_interrupted_keeps_its_calibration(monkeypatch):
    calls, real = [], module.pixel_statistics
    monkeypatch.setattr(module, "pixel_statistics", lambda *given: calls.append(1) or real(*given))
    scan = scan_of(*expose(exact()))
    first, _ = correct(scan)
    learnt = len(calls)
    again, _ = correct(scan.interruptible(lambda: None))
    np.testing.assert_array_equal(again, first)
    assert len(calls) == learnt > 0


def test_threads_change_no_value_and_no_count(monkeypatch):
    counts = np.random.default_rng(0).poisson(900, (400, 3, 24)).astype(np.float32)
    counts[::7, 1, 5] = np.nan
    flats, parameters = np.full((2, 3, 24), 1000, np.float32), Parameters()
    scan = scan_from_arrays(counts, np.arange(400.0), parameters, flats=flats)
    monkeypatch.setattr("rectv_core.corrections.sinograms._BLOCK_PIXELS", 1)
    monkeypatch.setattr("rectv_core.corrections.sinograms._COPIES", 1)

    def read(threads):
        monkeypatch.setenv("RECTV_THREADS", threads)
        return read_sinograms(scan, parameters, np.arange(400), range(3))

    np.testing.assert_equal(read("4"), read("1"))
