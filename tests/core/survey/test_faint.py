"""Changes that are too faint for the motion timeline."""

from dataclasses import replace

import numpy as np
import pytest

from core.corrections.scenes import expose, grains, scan_of
from rectv_core.parameters import Parameters
from rectv_core.scans.rock import Rock
from rectv_core.scans.scan import DerivedStack
from rectv_core.survey.faint import FaintChanges, find_faint_changes
from rectv_core.survey.repeats import choose_repeats

WET = Rock(columns=96, rows=1, half_turns=8, per_half_turn=64, center_offset=2.3)
DRY = replace(WET, contrast=0)
VIEWS = np.arange(512)
ORDERS = {
    "steady": WET.degrees,
    "interlaced": VIEWS * 180 / 63.75,
    "rewound": WET.degrees % 180,
    "swung": np.concatenate([WET.degrees[:64][:: (-1) ** n] for n in range(8)]),
    "dropped": np.delete(WET.degrees, np.random.default_rng(0).choice(512, 16, replace=False)),
    "golden": VIEWS * 137.50776 % 360,
}


def changes(lines, degrees=WET.degrees, photons=10_000, center=WET.center):
    scan = scan_of(*expose(lines, photons), degrees=degrees)
    return find_faint_changes(scan, Parameters(), center, range(lines.shape[1]))


@pytest.mark.parametrize("order", ORDERS)
def test_any_order_of_views_tells_a_filling_rock_from_a_still_sample(order):
    degrees, center = ORDERS[order], WET.center + 0.3  # the axis is never known exactly
    times = np.linspace(0, 8, len(degrees))
    assert changes(WET.line_integrals(degrees, times), degrees, center=center).half_turns
    for still in DRY.line_integrals(degrees), grains(degrees, WET.center, 96):
        for photons in 500, 10**6:
            assert changes(still, degrees, photons, center) == FaintChanges(rows_compared=1)


@pytest.mark.parametrize("seed", range(6))
def test_noise_is_not_a_change(seed):
    rock = replace(DRY, rows=6, photons=300 * 2**seed, seed=seed)
    scan = scan_of(*rock.counts(), degrees=rock.degrees)
    assert find_faint_changes(scan, Parameters(), rock.center, range(6)) == FaintChanges(6)


@pytest.mark.parametrize(
    "beam",
    [
        np.random.default_rng(0).normal(0, 0.05, (512, 1)),
        0.05 * np.outer(VIEWS / 512, np.sin(np.arange(96) / 3)),
    ],
    ids=["flickering", "drifting"],
)
def test_an_unsteady_beam_is_not_a_change(beam):
    assert changes(DRY.line_integrals() + beam[:, None]).half_turns is None


def test_a_scan_without_noise():
    def found(rock):
        scan = scan_of(rock.line_integrals(), degrees=rock.degrees)
        return find_faint_changes(scan, Parameters(), rock.center, range(1)).half_turns

    assert found(DRY) is None
    assert found(replace(WET, filling=(0.5, 0.5))) == (3, 5)


def test_a_faint_event_is_found_long_after_a_strong_one():
    rock = replace(WET, half_turns=24, per_half_turn=48)
    strong = replace(rock, contrast=1, filling=(0.27, 0.27)).line_integrals()
    other = replace(rock, seed=1, contrast=0.05, filling=(0.77, 0.77))
    faint = other.line_integrals() - replace(other, contrast=0).line_integrals()
    assert changes(strong, rock.degrees).half_turns[1] <= 8
    start, stop = changes(strong + faint, rock.degrees).half_turns
    assert (5 <= start <= 6, 19 <= stop <= 21) == (True, True)


def test_changes_that_barely_show_are_not_timed():
    rock = replace(WET, half_turns=24, per_half_turn=48, contrast=0.04, filling=(0.4, 0.6))
    assert changes(rock.line_integrals(), rock.degrees, photons=2000).half_turns == (0, 24)


@pytest.mark.parametrize(
    ("height", "wet_rows", "expected"),
    [
        (22, [*range(4, 8), *range(16, 22)], ((4, 8), (16, 22))),
        (120, range(28, 60), ((32, 56),)),  # the bands begin at every 16th row
    ],
)
def test_the_rows_that_change(height, wet_rows, expected):
    is_wet = np.isin(np.arange(height), wet_rows)[:, None]
    found = changes(np.where(is_wet, WET.line_integrals(), DRY.line_integrals()))
    assert (found.rows, found.rows_compared) == (expected, min(height, 64))


def test_a_longer_scan_is_not_read_for_longer_and_its_change_is_kept():
    rock = Rock(32, 1, 1, 64, filling=(0.5, 0.5))
    turn = np.arange(128) * 180 / 64
    states = np.array([rock.line_integrals(turn, np.full(128, time)) for time in (0, 1)])

    def read_and_found(half_turns):
        views, read = np.arange(64 * half_turns), []
        lines = states[(views > 0.37 * len(views)) * 1, views % 128]
        lines += np.random.default_rng(0).normal(0, 0.005, lines.shape)

        def counting(images, rows):
            read.extend(images)
            return lines[images, rows]

        scan = scan_of(lines, degrees=views * 180 / 64)
        scan = replace(scan, projections=DerivedStack(lines.shape, lines.dtype, counting))
        start, stop = find_faint_changes(scan, Parameters(), rock.center, range(1)).half_turns
        assert 0.3 < start / half_turns < 0.37 < stop / half_turns < 0.44
        return len(read)

    assert read_and_found(1000) < 1.1 * read_and_found(250)


def repeats_of(degrees):
    scan = scan_of(DRY.line_integrals(degrees), degrees=degrees)
    return choose_repeats(scan.acquisition, most_views=4096)


def test_a_view_that_one_cycle_lacks_is_left_out_of_all_on_its_side():
    degrees = np.delete(WET.degrees, [20, 150, 300])
    repeats = repeats_of(degrees)
    assert len(repeats) == 8
    assert len({tuple(degrees[each.halves].ravel() % 360) for each in repeats}) == 2


def test_no_view_of_an_interlaced_scan_is_used_twice():
    degrees = ORDERS["interlaced"] + np.random.default_rng(0).normal(0, 0.02, 512)
    views = np.hstack([each.halves for each in repeats_of(degrees)])
    assert len(np.unique(views)) == views.size > 450
