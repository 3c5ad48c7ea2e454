from dataclasses import replace

import numpy as np
import pytest

from core.corrections.scenes import everything, exact, expose, grains, scan_of
from rectv_core.parameters import Parameters
from rectv_core.scans.simulation import Foam
from rectv_core.survey.motion import HalfTurn, motion_timeline

BURST = Foam(columns=128, rows=1, half_turns=8, per_half_turn=96, center_offset=-9.3)


def timeline_of(line_integrals, foam=BURST, photons=10_000, center_error=0, half_turns=(0, 8)):
    scan = scan_of(*expose(line_integrals, photons), degrees=foam.degrees)
    center, views = foam.center + center_error, scan.views(*half_turns)
    return motion_timeline(scan, Parameters(), center, views, everything(scan)[1])


def moving(timeline):
    return [half_turn.index for half_turn in timeline.half_turns if half_turn.moving]


@pytest.mark.parametrize("photons", [500, 10**6])
@pytest.mark.parametrize("per_half_turn", [96, 95.75], ids=["repeating", "interlaced"])
@pytest.mark.parametrize(
    ("motion", "expected"), [("still", []), ("burst", [3, 4]), ("drift", list(range(8)))]
)
def test_finds_the_half_turns_that_move(motion, expected, per_half_turn, photons):
    foam = replace(BURST, motion=motion, per_half_turn=per_half_turn)
    if motion == "drift":
        data = grains(foam.degrees, foam.center, foam.columns, speed=1.5)
    else:
        data = exact(foam)
    timeline = timeline_of(data, foam, photons)
    assert moving(timeline) == expected
    assert timeline.moving_span == ((expected[0], expected[-1] + 1) if expected else None)


@pytest.mark.parametrize(("per_half_turn", "photons"), [(96, 4000), (47.75, 10_000)])
def test_a_creep_that_shows_only_over_many_half_turns_is_seen(per_half_turn, photons):
    foam = Foam(256, 1, 8, per_half_turn, "flow", speed=0.3)
    assert moving(timeline_of(exact(foam), foam, photons)) == list(range(8))


def test_the_figure_does_not_grow_with_the_noise():
    faint, bright = (timeline_of(exact(BURST), photons=n).half_turns[3] for n in (500, 10**6))
    assert faint.change == pytest.approx(bright.change, rel=0.2)


def test_stripes_flicker_and_an_imperfect_centre_are_not_motion():
    rng, data = np.random.default_rng(0), exact(BURST)
    data += rng.normal(0, 0.03, (len(data), 1, 1)) + rng.normal(0, 0.02, BURST.columns)
    assert moving(timeline_of(data, center_error=0.3)) == [3, 4]


def test_a_tilted_background_is_not_motion():
    assert moving(timeline_of(exact(BURST) + np.linspace(0, 0.2, BURST.columns))) == [3, 4]


def test_a_jump_between_half_turns_is_laid_to_both():
    before, after = (grains(BURST.degrees, BURST.center, 128, seed=seed) for seed in (0, 1))
    data = np.where((BURST.times < 5)[:, None, None], before, after)
    assert moving(timeline_of(data)) == [4, 5]


def test_a_selection_is_judged_against_its_neighbours():
    timeline = timeline_of(exact(BURST), half_turns=(4, 6))
    assert [(h.index, h.moving) for h in timeline.half_turns] == [(4, True), (5, False)]


def test_a_single_half_turn_has_nothing_to_compare():
    foam = replace(BURST, half_turns=1)
    timeline = timeline_of(exact(foam), foam)
    assert timeline.half_turns == (HalfTurn(0, change=None, moving=None, shift=None),)
    assert timeline.moving_span is None
