"""The change term, and the choice of weights by left-out views, judged against the truth."""

from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
from scipy import ndimage

import rectv
from rectv_core.devices.select import host
from rectv_core.parameters import Parameters
from rectv_core.parameters.sweep import Sweep
from rectv_core.pipeline import left_out, tuning, weight_search
from rectv_core.pipeline.excerpt import excerpt_to_search
from rectv_core.pipeline.inspection import inspect_scan
from rectv_core.pipeline.left_out import CrossValidation
from rectv_core.pipeline.reading import read_part
from rectv_core.pipeline.sweep import run_sweep
from rectv_core.planning.budget import MemoryBudget
from rectv_core.planning.choice import WEIGHTS
from rectv_core.planning.planner import make_plan, survey_job
from rectv_core.scans.opening import scan_from_arrays
from rectv_core.scans.rock import Rock
from rectv_core.scans.simulation import Foam
from reference import psnr

pytestmark = pytest.mark.slow

ROCK = Rock(80, 1, 6, 64, photons=3000, seed=3)
FLOWING = Foam(96, 1, 3, 64, motion="flow", speed=5)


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


def tuned_plan(scan, given, *report):
    return tuning.tuned_plan(host(), tuning.first_plan(host(), scan, given), *report)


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


def test_only_blurred_noise_is_whitened_and_that_sharpens_the_picture():
    assert reconstruct(ROCK).parameters["whitening"] == []
    whitened = reconstruct(ROCK, blur=1)
    weights = whitened.parameters["whitening"]
    assert weights[1] == pytest.approx(1, abs=0.15)
    assert 2 < weights[4] < weights[6]
    assert reconstruct(ROCK, blur=1, whitening=()).parameters["whitening"] == []


def test_a_faint_change_keeps_its_size():
    def size(result):
        first, last = (ROCK.truth(time, 0) for time in result.half_turn[[0, -1]])
        filled = last - first > (last - first).max() / 2
        return (result.volume[-1, 0] - result.volume[0, 0])[filled].sum() / (last - first)[
            filled
        ].sum()

    assert 0.9 < size(reconstruct(ROCK)) < 1.1
    assert size(reconstruct(ROCK, debias=False)) < size(reconstruct(ROCK)) - 0.05


@pytest.mark.parametrize("name", WEIGHTS)
def test_a_weight_that_is_given_is_kept_and_changes_no_other(name):
    used = tuned_plan(*opened(ROCK, **{name: 0.123})).parameters
    default = tuned_for_rock().parameters
    assert [getattr(used, each) for each in WEIGHTS] == [
        0.123 if each == name else getattr(default, each) for each in WEIGHTS
    ]


@cache
def tuned_for_rock():
    return tuned_plan(*opened(ROCK))


def test_every_job_says_how_well_it_predicts_left_out_views():
    default, paper, fbp = (
        reconstruct(ROCK, **given).fit.prediction
        for given in ({}, {"method": "tv"}, {"method": "fbp"})
    )
    assert default.half_turn == paper.half_turn == fbp.half_turn == [*range(6)]
    assert 1 < np.mean(default.error) < min(1.2, np.mean(paper.error))
    assert np.mean(paper.error) < np.mean(paper.fbp_error)
    assert np.mean(fbp.error) > np.mean(fbp.fbp_error)  # its filter lets more noise through


@pytest.mark.parametrize("method", ["tv", "flow"])
def test_a_huge_weight_smooths_and_the_job_says_that_it_is_too_much(method):
    usual, huge = (
        reconstruct(ROCK, method=method, change_weight=0, tv_weight=each) for each in (None, 1e6)
    )
    assert np.abs(np.diff(huge.volume)).mean() < 0.5 * np.abs(np.diff(usual.volume)).mean()
    assert huge.objective[-1] < 0.2 * huge.objective[0]
    assert any("no better than FBP" in text for text in huge.warnings)
    assert not any("no better than FBP" in text for text in usual.warnings)


@pytest.mark.parametrize("time_weight", [30, 1000])
def test_a_huge_time_weight_steadies_the_picture(time_weight):
    still = replace(FLOWING, motion="still")
    usual, huge = (
        reconstruct(still, method="flow", change_weight=0, time_weight=each)
        for each in (None, time_weight)
    )
    assert huge.volume.std(axis=0).mean() < 0.5 * usual.volume.std(axis=0).mean()
    assert psnr(still, huge) > psnr(still, usual) - 0.5
    assert huge.objective[-1] < huge.objective[0]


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
    monkeypatch.delattr(tuning, "search_weights")
    projections, flats, darks = ROCK.counts()
    arrays = {"flats": flats, "darks": darks}
    again = rectv.reconstruct(projections, ROCK.degrees, **first.parameters | arrays)
    np.testing.assert_array_equal(again.volume, first.volume)


@pytest.mark.parametrize(
    "given",
    [*({name: 0} for name in WEIGHTS), {"method": "tv"}, {"iterations": 10}, {"basis": "step"}],
    ids=str,
)
def test_a_job_that_asks_for_a_plainer_model_does_not_search(monkeypatch, given):
    monkeypatch.delattr(tuning, "search_weights")
    scan, parameters = opened(ROCK, **given)
    used = tuned_plan(scan, parameters).parameters.model_dump()
    assert used == used | {"change_weight": 0, "whitening": (), "debias": False} | given
    assert not inspect_scan(scan, parameters).tunes_weights
    assert inspect_scan(*opened(ROCK)).tunes_weights


def test_giving_tv_weight_for_a_still_sample_leaves_the_guess_of_time_weight_alone():
    still = replace(ROCK, contrast=0)
    guessed, given = (make_plan(*opened(still, **each)) for each in ({}, {"tv_weight": 0.123}))
    assert guessed.motion.is_still
    assert given.problem == replace(guessed.problem, tv_weight=0.123)


def test_left_out_views_do_not_reach_the_fit_and_unmeasured_rays_do_not_count(monkeypatch):
    scan, given = opened(ROCK, method="tv")
    plan = make_plan(scan, given)
    data = read_part(scan, plan, plan.parts[0])
    blind = np.arange(len(data.blind)) < 20

    def first_fit(spoilt):
        sinograms = data.sinograms.copy()
        sinograms[:, is_out] += spoilt
        changed = replace(data, sinograms=sinograms, blind=blind)
        monkeypatch.setattr(left_out, "read_part", lambda *_: changed)
        return CrossValidation(host(), scan, plan, plan.parts[0], lambda: None).fit(plan)

    is_out = left_out.views_to_leave_out(len(data.times))
    plain, spoilt, hidden = map(first_fit, (0, ~blind, blind))
    np.testing.assert_array_equal(spoilt.solution.volume, plain.solution.volume)
    assert spoilt.error > 1.5 * plain.error
    assert hidden.error == pytest.approx(plain.error, rel=1e-4)


def test_the_excerpt_is_bounded_and_holds_the_event():
    def sample_of(rows, half_turns):
        rock = Rock(32, rows, half_turns, 24, contrast=1, filling=(0.7, 0.7 + 1 / half_turns))
        scan, given = opened(rock)
        part = excerpt_to_search(scan, given, make_plan(scan, given), [MemoryBudget(10**10)])
        assert part.window.start < 2 * 0.7 * half_turns < part.window.stop - 2
        return len(part.slab.solved) * len(part.window.solved)

    assert max(sample_of(8, 60), sample_of(80, 12)) <= 100


def test_the_excerpt_holds_the_rows_that_change():
    rock = Rock(48, 40, 8, 32, contrast=1, filling=(0.4, 0.6))
    (projections, flats, darks), dry = rock.counts(), replace(rock, contrast=0).counts()[0]
    projections[:, :30] = dry[:, :30]
    given = Parameters(center=rock.center)
    scan = scan_from_arrays(projections, rock.degrees, given, flats=flats, darks=darks)
    part = excerpt_to_search(scan, given, make_plan(scan, given), [MemoryBudget(10**10)])
    assert part.slab.start >= 29


def test_a_change_term_divides_rows_rather_than_time_or_else_warns():
    def divided(rows, change_weight):
        weights = {"method": "tv", "change_weight": change_weight}
        scan, given = opened(Rock(64, rows, 16, 16, contrast=0), **weights)
        whole = make_plan(scan, given)
        limit = whole.memory - 4 * 4 * rows * 32 * 64**2 // 2
        return make_plan(scan, given.model_copy(update={"memory_limit": limit}))

    tall, flat, plain = divided(24, 0.1), divided(1, 0.1), divided(1, 0)
    assert len(tall.slabs) > len(tall.windows) == 1
    assert len(flat.windows) > 1 < len(plain.windows)
    warned = [any("time steps at once" in w for w in p.warnings) for p in (tall, flat, plain)]
    assert warned == [False, True, False]


def with_a_change_term(scan, given):
    """The plan of a job whose search has found that a change term pays."""
    found = {"tv_weight": 0.05, "time_weight": 2, "change_weight": 0.1}
    survey = survey_job(scan, given)
    return tuning._settle_if_room(survey, make_plan(scan, given), found, ())


def test_a_job_that_has_no_memory_for_a_change_term_goes_without():
    scan, given = opened(ROCK)
    needed = make_plan(scan, given).memory
    assert with_a_change_term(scan, given).memory > needed
    scan, given = opened(ROCK, half_turns=(2, 4))
    tight = given.model_copy(update={"memory_limit": make_plan(scan, given).memory})
    plan = with_a_change_term(scan, tight)
    assert (plan.parameters.method, plan.problem.change_weight) == ("flow", 0)


def test_a_job_that_has_no_memory_to_follow_the_motion_still_says_so():
    scan, given = opened(replace(FLOWING, columns=64, rows=16, per_half_turn=32))
    while (draft := make_plan(scan, given)).parameters.method == "flow":
        given = given.model_copy(update={"memory_limit": draft.memory - 1})
    plan = with_a_change_term(scan, given)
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
    part = excerpt_to_search(scan, given, make_plan(scan, given), [MemoryBudget(10**10)])
    assert part.slab.stop <= 12


@pytest.mark.parametrize("given", [{"basis_size": 48}, {"half_turns": (0, 1), "basis_size": 4}])
def test_there_is_no_excerpt_of_too_few_directions(given):
    scan, given = opened(ROCK, **given)
    assert excerpt_to_search(scan, given, make_plan(scan, given), [MemoryBudget(10**10)]) is None


def test_the_search_can_be_cancelled():
    def cancel(progress):
        assert progress.stage == "preparing"
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tuned_plan(*opened(ROCK), cancel)


@pytest.mark.parametrize(("least", "expected"), [((1.3, 2.8), (1.3, 2.8)), ((-2, 1.4), (0, 1.4))])
def test_the_search_finds_a_bowl_s_bottom_within_its_grid(least, expected):
    def bowl(point):
        return float(np.sum(np.subtract(point, least) ** 2 * (1, 3)))

    best = weight_search.descend(bowl, (3, 0), (4, 5))
    assert weight_search.refine(bowl, best, (4, 5)) == pytest.approx(expected)


def test_many_time_steps_do_not_make_the_usual_weights_count_as_large():
    assert len(reconstruct(FLOWING, method="flow", basis_size=24).objective) < 60


def test_a_sweep_of_a_weight_takes_the_others_as_the_job_does(tmp_path):
    sweep = Sweep(parameter="change_weight", values=(0, 0.1))
    summary = run_sweep(host(), *opened(ROCK), sweep, tmp_path / "sweep.h5")
    assert summary.parameters.tv_weight is None  # which differs between the two
    assert any("does not search" in text for text in summary.warnings)
    with h5py.File(tmp_path / "sweep.h5") as file:
        for index, value in enumerate(sweep.values):
            job = reconstruct(ROCK, center=ROCK.center, change_weight=value)
            np.testing.assert_allclose(
                file["entry/data/volume"][:, index], job.volume[:, 0], atol=1e-6
            )
