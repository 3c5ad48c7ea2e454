"""The change term, and the choice of weights by left-out views, judged against the truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import rectv
from rectv_core.devices.select import host
from rectv_core.parameters import Parameters
from rectv_core.pipeline import left_out, tuning
from rectv_core.pipeline.excerpt import choose_excerpt
from rectv_core.pipeline.inspection import inspect_scan
from rectv_core.pipeline.left_out import CrossValidation
from rectv_core.pipeline.reading import read_part
from rectv_core.planning.budget import MemoryBudget
from rectv_core.planning.planner import make_plan
from rectv_core.scans.opening import scan_from_arrays
from rectv_core.scans.rock import Rock
from rectv_core.scans.simulation import Foam
from reference import psnr

pytestmark = pytest.mark.slow

ROCK = Rock(80, 1, 6, 64, photons=3000, seed=3)
FLOWING = Foam(96, 1, 3, 64, motion="flow", speed=5)
WEIGHTS = "tv_weight", "time_weight", "change_weight"


@cache
def reconstruct(sample, blur=0, **parameters):
    """`blur` is a scintillator's, which smears the noise too."""
    projections, flats, darks = (
        ndimage.gaussian_filter(images.astype(np.float32), (0, 0, blur))
        for images in sample.counts()
    )
    return rectv.reconstruct(projections, sample.degrees, flats=flats, darks=darks, **parameters)


def opened(sample, **given):
    projections, flats, darks = sample.counts()
    given = Parameters(center=sample.center, **given)
    return scan_from_arrays(projections, sample.degrees, given, flats=flats, darks=darks), given


def change_error(result):
    """The RMS error of the last frame less the first."""
    first, last = (ROCK.truth(time, 0) for time in result.half_turn[[0, -1]])
    return np.std(result.volume[-1, 0] - result.volume[0, 0] - (last - first))


def test_a_textured_sample_and_its_change_are_better_than_by_the_formulas():
    tuned, guessed = reconstruct(ROCK), reconstruct(ROCK, change_weight=0)
    assert tuned.parameters["change_weight"] > 0 == guessed.parameters["change_weight"]
    assert psnr(ROCK, tuned) > psnr(ROCK, guessed) + 0.5
    assert change_error(tuned) < 0.8 * change_error(guessed)


def test_noise_that_is_blurred_is_not_taken_for_little_noise():
    tuned, guessed = reconstruct(ROCK, blur=1), reconstruct(ROCK, blur=1, change_weight=0)
    assert change_error(tuned) < 0.7 * change_error(guessed)


def test_the_motion_is_followed_only_if_that_pays_or_is_asked_for():
    assert reconstruct(ROCK, change_weight=0).parameters["method"] == "flow"
    assert reconstruct(ROCK).parameters["method"] == "tv"
    assert reconstruct(ROCK, method="flow").parameters["method"] == "flow"
    assert reconstruct(FLOWING).parameters["method"] == "flow"
    assert (
        psnr(FLOWING, reconstruct(FLOWING))
        > psnr(FLOWING, reconstruct(FLOWING, change_weight=0)) - 0.1
    )


def test_the_recorded_weights_repeat_the_run_with_no_search(monkeypatch):
    first = reconstruct(ROCK)
    monkeypatch.delattr(tuning, "CrossValidation")
    projections, flats, darks = ROCK.counts()
    arrays = {"flats": flats, "darks": darks}
    again = rectv.reconstruct(projections, ROCK.degrees, **first.parameters | arrays)
    np.testing.assert_array_equal(again.volume, first.volume)


@pytest.mark.parametrize(
    "given",
    [*({name: 0.05} for name in WEIGHTS), {"method": "tv"}, {"iterations": 10}, {"basis": "step"}],
    ids=str,
)
def test_what_is_given_is_kept_and_not_searched_around(monkeypatch, given):
    monkeypatch.delattr(tuning, "CrossValidation")
    scan, parameters = opened(ROCK, **given)
    used = tuning.tuned_plan(host(), scan, parameters).parameters.model_dump()
    assert used == used | {"change_weight": 0} | given
    assert not inspect_scan(scan, parameters).tunes_weights
    assert inspect_scan(*opened(ROCK)).tunes_weights


def test_giving_tv_weight_for_a_still_sample_leaves_the_guess_of_time_weight_alone():
    still = replace(ROCK, contrast=0)
    guessed, given = (make_plan(*opened(still, **each)) for each in ({}, {"tv_weight": 0.123}))
    assert guessed.motion.is_still
    assert given.problem == replace(guessed.problem, tv_weight=0.123)


def test_left_out_views_do_not_reach_the_fit_and_unmeasured_rays_do_not_count():
    scan, given = opened(ROCK, method="tv")
    plan = make_plan(scan, given)
    data = read_part(scan, plan, plan.parts[0])
    blind = np.arange(len(data.blind)) < 20

    def first_fit(spoilt):
        sinograms = data.sinograms.copy()
        sinograms[:, is_out] += spoilt
        changed = replace(data, sinograms=sinograms, blind=blind)
        return CrossValidation(host(), plan, plan.parts[0], changed, lambda: None).first

    is_out = left_out.views_to_leave_out(len(data.times))
    plain, spoilt, hidden = map(first_fit, (0, ~blind, blind))
    np.testing.assert_array_equal(spoilt.volume, plain.volume)
    assert spoilt.error > 1.5 * plain.error
    assert hidden.error == pytest.approx(plain.error, rel=1e-4)


def test_the_excerpt_is_bounded_and_holds_the_event():
    def sample_of(rows, half_turns):
        rock = Rock(32, rows, half_turns, 24, contrast=1, filling=(0.7, 0.7 + 1 / half_turns))
        scan, given = opened(rock)
        part = choose_excerpt(scan, given, make_plan(scan, given), [MemoryBudget(10**10)])
        assert part.window.start < 2 * 0.7 * half_turns < part.window.stop - 2
        assert part.slab.start < rows / 2 < part.slab.stop
        return len(part.slab.solved) * len(part.window.solved)

    assert max(sample_of(8, 60), sample_of(80, 12)) <= 100


def test_a_job_that_has_no_memory_for_a_change_term_goes_without():
    scan, given = opened(ROCK)
    needed = make_plan(scan, given).memory
    tuned = {"tv_weight": 0.05, "time_weight": 2, "change_weight": 0.1}
    assert make_plan(scan, given, tune=lambda _: tuned).memory > needed
    scan, given = opened(ROCK, half_turns=(2, 4))
    tight = given.model_copy(update={"memory_limit": make_plan(scan, given).memory})
    plan = make_plan(scan, tight, tune=lambda _: tuned)
    assert (plan.parameters.method, plan.problem.change_weight) == ("flow", 0)


def test_a_job_that_has_no_memory_to_follow_the_motion_still_says_so():
    scan, given = opened(replace(FLOWING, columns=64, rows=16, per_half_turn=32))
    tuned = {"tv_weight": 0.05, "time_weight": 2, "change_weight": 0.1}
    while (draft := make_plan(scan, given)).parameters.method == "flow":
        given = given.model_copy(update={"memory_limit": draft.memory - 1})
    plan = make_plan(scan, given, tune=lambda _: tuned)
    assert plan.problem.change_weight == 0.1
    assert any("following it needs more memory" in text for text in plan.warnings)


@pytest.mark.parametrize("elsewhere", ["dark", "air"])
def test_the_excerpt_lies_in_the_beam_and_in_the_sample(elsewhere):
    rock = Rock(32, 40, 8, 24, contrast=0)
    projections, flats, darks = rock.counts()
    if elsewhere == "air":
        projections[:, 12:] = np.resize(flats, projections.shape)[:, 12:]
    else:
        for images in projections, flats:
            images[:, 12:] = np.resize(darks, images.shape)[:, 12:] + images[:, 12:] // 200
    given = Parameters(center=rock.center)
    scan = scan_from_arrays(projections, rock.degrees, given, flats=flats, darks=darks)
    part = choose_excerpt(scan, given, make_plan(scan, given), [MemoryBudget(10**10)])
    assert part.slab.stop <= 12


@pytest.mark.parametrize("given", [{"basis_size": 48}, {"half_turns": (0, 1), "basis_size": 4}])
def test_there_is_no_excerpt_of_too_few_directions(given):
    scan, given = opened(ROCK, **given)
    assert choose_excerpt(scan, given, make_plan(scan, given), [MemoryBudget(10**10)]) is None


def test_the_search_can_be_cancelled():
    def cancel(progress):
        assert progress.stage == "preparing"
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tuning.tuned_plan(host(), *opened(ROCK), report=cancel)


@pytest.mark.parametrize(("least", "expected"), [((1.3, 2.8), (1.3, 2.8)), ((-2, 1.4), (0, 1.4))])
def test_the_search_finds_a_bowl_s_bottom_within_its_grid(least, expected):
    def bowl(point):
        return float(np.sum(np.subtract(point, least) ** 2 * (1, 3)))

    best = tuning.descend(bowl, (3, 0), (4, 5))
    assert tuning.refine(bowl, best, (4, 5)) == pytest.approx(expected)
