"""Whole reconstructions that follow the motion, judged against the simulated truth."""

from dataclasses import replace
from functools import cache, cached_property

import h5py
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import rectv
from rectv_core.common.progress import Pause, report_nothing
from rectv_core.devices.select import select_device
from rectv_core.parameters import Parameters
from rectv_core.pipeline import in_process
from rectv_core.pipeline.checkpoints import Checkpoint
from rectv_core.pipeline.distributed import solve_into
from rectv_core.pipeline.steps import lay_out_result
from rectv_core.planning.division import split_evenly
from rectv_core.planning.planner import make_plan
from rectv_core.results.draft import Draft
from rectv_core.scans.opening import scan_from_arrays
from rectv_core.scans.simulation import Foam
from reference import disc, psnr

pytestmark = pytest.mark.slow

FLAT = Foam(columns=128, rows=1, half_turns=3, per_half_turn=64, motion="flow", speed=5)
TALL = Foam(columns=48, rows=16, half_turns=3, per_half_turn=40, motion="flow", speed=5, seed=1)

counts = cache(Foam.counts)


@cache
def reconstruct(foam, **parameters):
    projections, flats, darks = counts(foam)
    return rectv.reconstruct(projections, foam.degrees, flats=flats, darks=darks, **parameters)


def planned(foam, cropped=0, **given):
    """The detector may lack some columns on the left."""
    projections, flats, darks = (images[..., cropped:] for images in counts(foam))
    parameters = Parameters(center=foam.center - cropped, **given)
    scan = scan_from_arrays(projections, foam.degrees, parameters, flats=flats, darks=darks)
    return scan, make_plan(scan, parameters)


def velocity_error(foam, motion):
    """The RMS miss at the bubbles' centres, in pixels a half-turn."""
    times = motion.half_turn
    places = foam.bubbles.places(times)
    exact = (foam.bubbles.places(times + 0.01) - foam.bubbles.places(times - 0.01)) / 0.02
    points = np.dstack([np.broadcast_to(times, places.shape[:2]), places[..., ::-1]])
    axes, velocity = [times, motion.row, motion.y, motion.x], motion.velocity
    if foam.rows == 1:
        axes[1], velocity = [-1, 1], velocity.repeat(2, axis=1)
    found = RegularGridInterpolator(axes, velocity, bounds_error=False)(points)
    return np.sqrt(np.nanmean(((found - exact[..., ::-1]) ** 2).sum(axis=2)))


@pytest.mark.parametrize(
    ("foam", "given"),
    [
        (FLAT, {}),
        (replace(FLAT, speed=9, seed=2), {}),
        (replace(FLAT, per_half_turn=31.75, half_turns=4), {}),
        (replace(FLAT, columns=127, center_offset=3.3, diameter=0.8), {}),
        (FLAT, {"basis_size": 9}),
        (TALL, {}),
    ],
    ids=["steady", "fast", "interlaced", "odd and off centre", "more key frames", "rising"],
)
def test_a_flowing_foam_is_much_sharper_than_with_tv(foam, given):
    result = reconstruct(foam, **given)
    assert result.parameters["method"] == "flow"
    assert result.parameters["center"] == pytest.approx(foam.center, abs=0.25)
    assert not result.warnings
    assert psnr(foam, result) > psnr(foam, reconstruct(foam, method="tv")) + 4
    assert velocity_error(foam, result.motion) < 0.1 * foam.speed


def test_a_flowing_foam_is_nearly_as_sharp_as_a_still_one():
    still = replace(FLAT, speed=0)
    assert psnr(FLAT, reconstruct(FLAT)) > psnr(still, reconstruct(still)) - 2.5


@pytest.mark.parametrize("kept", [np.s_[48:], np.s_[:80], np.s_[48:116]], ids=str)
def test_with_the_axis_near_an_edge_a_flowing_foam_leaves_no_ghost_of_the_opposite_views(kept):
    foam = replace(FLAT, half_turns=4)
    projections, flats, darks = (images[..., kept] for images in counts(foam))
    given = {"center": foam.center - (kept.start or 0), "slice_width": foam.columns}
    result = rectv.reconstruct(projections, foam.degrees, flats=flats, darks=darks, **given)
    # Having about half of the rays explains most of the loss. Ghosts would cost 9 dB.
    assert psnr(foam, result, 0.38) > psnr(foam, reconstruct(foam), 0.38) - 3.5


def test_a_noisy_scan_ends_near_where_many_more_iterations_would():
    foam = replace(FLAT, motion="burst", half_turns=6, photons=300)
    ended, converged = reconstruct(foam), reconstruct(foam, iterations=100, tolerance=0)
    assert ended.parameters["method"] == "flow"
    assert psnr(foam, ended) > psnr(foam, converged) - 0.8


def test_a_wall_that_may_slide_along_itself_has_no_trusted_velocity():
    times, across = np.arange(256) / 128, np.arange(200) - 99.5
    wall, core = (2 * np.sqrt(np.maximum(r**2 - across**2, 0)) for r in (94, 5))
    data = 0.005 * (wall + 2 * core) + np.random.default_rng(0).normal(0, 0.01, (len(times), 200))
    given = {"values": "attenuation", "center": 99.5, "method": "flow"}
    motion = rectv.reconstruct(data, 180 * times, **given).motion
    radius = np.hypot(motion.x, motion.y[:, None])
    assert np.median(motion.trust[..., abs(radius - 94) < 3]) < 0.5
    assert np.median(motion.trust[..., radius < 7]) > 0.9


def test_jerks_are_followed_and_the_rest_between_them_is_still():
    foam = replace(FLAT, motion="slip", half_turns=8)
    result, plain = (reconstruct(foam, frames=32, method=method) for method in (None, "tv"))
    assert psnr(foam, result) > psnr(foam, plain) + 1.5
    assert velocity_error(foam, result.motion) < 0.65
    assert np.abs(result.motion.velocity[result.motion.half_turn < 1]).mean() < 0.02 * foam.speed


def test_a_small_jerk_is_not_spread_over_the_scan():
    foam = replace(FLAT, motion="slip", half_turns=8, speed=1.5)
    assert velocity_error(foam, reconstruct(foam).motion) < 0.15 * foam.speed


def test_a_steady_speed_does_not_swing_at_the_ends_of_a_noisy_scan():
    foam = replace(FLAT, half_turns=4, photons=1000)
    motion = reconstruct(foam).motion
    speeds = np.linalg.norm(motion.velocity, axis=-1).mean(axis=(1, 2, 3))
    assert np.abs(speeds / np.median(speeds) - 1).max() < 0.1


def test_a_still_sample_takes_tv_and_has_no_velocity_even_if_asked():
    foam = replace(FLAT, speed=0)
    chosen, asked = reconstruct(foam), reconstruct(foam, method="flow")
    assert (chosen.parameters["method"], chosen.motion) == ("tv", None)
    assert psnr(foam, asked) > psnr(foam, chosen) - 0.2
    assert velocity_error(foam, asked.motion) < 0.05
    assert not asked.warnings


def test_a_still_sample_is_sharper_with_its_own_weights_than_with_those_of_slow_motion():
    foam = replace(FLAT, speed=0)
    slow = reconstruct(foam, time_weight=1.43, change_weight=0)
    assert psnr(foam, reconstruct(foam)) > psnr(foam, slow) + 0.2


def test_bubbles_that_appear_are_not_inflated_from_nothing():
    before, times = replace(FLAT, speed=0), FLAT.times
    radii, places = before.bubbles.radii, before.bubbles.places(np.zeros(1))[:, 0]
    offsets = np.arange(before.columns) - before.center
    across, angles = offsets[None], np.pi * times[:, None]
    sinogram, filled = before.line_integrals()[:, 0], {1: 1.3, 5: 2.1, 9: 2.8}  # until then
    for bubble, until in filled.items():
        middle = places[bubble, 0] * np.cos(angles) + places[bubble, 1] * np.sin(angles)
        chords = 2 * np.sqrt(np.maximum(radii[bubble] ** 2 - (across - middle) ** 2, 0))
        sinogram += before.attenuation * chords * (times[:, None] < until)
    sinogram += np.random.default_rng(0).normal(0, 0.01, sinogram.shape)

    def error(result):
        truth = np.array([before.truth(0, 0)] * len(result.half_turn))
        for bubble, until in filled.items():
            distance = np.hypot(across - places[bubble, 0], across.T + places[bubble, 1])
            cover = np.clip(radii[bubble] + 0.5 - distance, 0, 1)
            truth[result.half_turn < until] += before.attenuation * cover
        return np.mean((result.volume[:, 0] - truth)[:, disc(before.columns)] ** 2)

    given = {"values": "attenuation", "center": before.center, "frames": 32}
    flow, tv = (rectv.reconstruct(sinogram, 180 * times, method=m, **given) for m in ("flow", "tv"))
    assert error(flow) < 1.05 * error(tv)
    assert not flow.warnings
    assert np.percentile(np.linalg.norm(flow.motion.velocity, axis=-1), 99) < 0.5


@pytest.mark.parametrize("columns", [128, 256])
def test_half_turns_that_are_too_fast_to_follow_are_named(columns):
    foam = replace(FLAT, columns=columns, half_turns=7, speed=0)
    shuffled = [replace(foam, seed=seed).line_integrals() for seed in range(5)]
    which = np.clip((foam.times - 3) * 2.5 + 1, 0, 4).astype(int)
    data = np.choose(which[:, None, None], shuffled)
    data += np.random.default_rng(0).normal(0, 0.01, data.shape)
    result = rectv.reconstruct(data, foam.degrees, values="attenuation", center=foam.center)
    (warning,) = result.warnings
    assert "too fast to follow in half-turns " in warning
    first, last = map(int, warning.split("half-turns ")[1].split(".")[0].split(" to "))
    assert 2 <= first <= 3 and 4 <= last <= 5  # noqa: PT018
    times, trust = result.motion.half_turn, result.motion.trust
    assert trust[(times > 3) & (times < 4)].mean() < trust[times < 1].mean() / 2


def test_a_clean_scan_is_followed_to_its_ends():
    foam = replace(FLAT, columns=192, per_half_turn=256, speed=7, photons=50_000)
    assert velocity_error(foam, reconstruct(foam).motion) < 0.03 * foam.speed


@pytest.mark.parametrize(
    ("columns", "speed"),
    [(192, 13), (192, 19), (192, 24), (128, 15)],
    ids=["at the rim", "nearly everywhere", "at half the size too", "on a narrow detector"],
)
def test_a_foam_that_outruns_its_bubbles_is_caught_at_a_later_attempt(columns, speed):
    foam = replace(FLAT, columns=columns, half_turns=4, speed=speed)
    result = reconstruct(foam)
    assert not result.warnings
    assert velocity_error(foam, result.motion) < 0.03 * foam.speed


class Eddy(Foam):
    """At rest, but for one side that is wrung round in one half-turn."""

    @cached_property
    def bubbles(self):
        still = Foam(self.columns, 1, motion="flow", speed=0, seed=self.seed).bubbles
        start, eye = still.places(np.zeros(1)), 0.15 * self.columns
        around = start[..., 0] + 1j * start[..., 1] - eye
        twist = self.speed / eye * np.exp(0.5 - np.abs(around / eye) ** 2 / 2)

        def places(times):
            moved = eye + around * np.exp(1j * twist * np.clip(times - 2.2, 0, 1))
            return np.stack([moved.real, moved.imag, 0 * moved.real], axis=2)

        return replace(still, places=places)


def test_a_later_attempt_that_mistimes_a_fast_local_event_is_not_taken():
    fast, slow = (Eddy(192, 1, 5, 64, speed=speed, seed=3) for speed in (10, 6))
    results = [reconstruct(foam, frames=20) for foam in (fast, slow)]
    assert psnr(fast, results[0]) > psnr(slow, results[1]) - 1.1  # taking it costs 1.7 dB


def test_a_flow_that_is_too_fast_throughout_is_reported_and_not_trusted():
    result = reconstruct(replace(FLAT, speed=30), center=FLAT.center)
    assert any("too fast to follow in half-turns 0 to 2" in each for each in result.warnings)
    assert result.motion.trust.max() < 0.5


def test_a_sample_wider_than_the_detector_is_followed():
    foam = replace(FLAT, diameter=1.25)
    result = reconstruct(foam, center=foam.center)

    def error(foam, **given):  # the overall grey level is only approximate
        found = reconstruct(foam, center=foam.center, **given)
        truth = [foam.truth(time, 0) for time in found.half_turn]
        return np.std((found.volume[:, 0] - truth)[:, np.pad(disc(104), 12)])

    assert result.parameters["margin"] > 0
    assert error(foam) < 1.5 * error(replace(foam, speed=0)) < error(foam, method="tv")
    assert result.motion.x[[0, -1]].tolist() == [-63.5, 63.5]


def test_a_single_row_gets_the_neighbours_that_its_material_comes_from():
    alone, whole = reconstruct(TALL, rows=(9, 10)), reconstruct(TALL)
    assert alone.row.tolist() == alone.motion.row.tolist() == [9]
    in_whole = replace(whole, volume=whole.volume[:, 9:10], row=whole.row[9:10])
    assert psnr(TALL, alone) > psnr(TALL, in_whole) - 0.3
    assert alone.motion.velocity[:, 0, 5:8, 5:8, 0].mean() == pytest.approx(2, abs=0.2)


def test_a_binned_selection_has_its_velocity_in_the_scans_own_units():
    foam = replace(FLAT, columns=160, half_turns=4, speed=6)
    given = {"binning": 2, "half_turns": (1, 4), "pixel_size_um": 3, "half_turn_seconds": 0.5}
    motion = reconstruct(foam, **given).motion
    assert motion.half_turn[[0, -1]].tolist() == [1.125, 3.875]
    assert motion.y[[0, -1]].tolist() == [79, -79]
    assert velocity_error(foam, motion) < 0.5
    assert (motion.physical_scale, motion.physical_units) == (6, "um/s")


def test_the_file_holds_the_velocity_and_parameters_that_repeat_the_run(tmp_path):
    result = reconstruct(FLAT)
    result.save(tmp_path / "saved.h5")
    FLAT.save(tmp_path / "scan.h5")
    rectv.reconstruct_file(tmp_path / "scan.h5", tmp_path / "again.h5", **result.parameters)
    for name in "saved.h5", "again.h5":
        with h5py.File(tmp_path / name) as file:
            np.testing.assert_array_equal(file["entry/data/volume"], result.volume)
            for field in "velocity", "trust", "half_turn", "row", "y", "x":
                stored = file["entry/motion"][field]
                np.testing.assert_array_equal(stored, getattr(result.motion, field))
            assert file["entry/motion/velocity"].dtype == np.float32
    air = np.hypot(result.motion.x, result.motion.y[:, None]) > FLAT.columns / 2
    assert not result.motion.trust[..., air].any()
    assert np.median(result.motion.trust[..., ~air]) > 0.8


def solved(scan, plan):
    out = {name: np.zeros(shape, np.float32) for name, shape in plan.shapes.items()}
    in_process.run(select_device("cpu"), scan, plan, out, report_nothing)
    return out


@pytest.mark.parametrize(("foam", "axis"), [(replace(FLAT, half_turns=7), 0), (TALL, 1)])
def test_a_divided_job_has_no_seams(foam, axis):
    scan, plan = planned(foam)
    reach = plan.problem.reach
    pieces = (
        {"slabs": split_evenly(16, 8 + reach, reach)}
        if axis
        else {"windows": split_evenly(14, 11, 4)}
    )
    assert len(replace(plan, **pieces).parts) == 2
    whole, divided = solved(scan, plan), solved(scan, replace(plan, **pieces))
    truth = [[foam.truth(t, row) for row in range(foam.rows)] for t in plan.problem.frame_times]
    pieced, undivided = (
        np.mean((each["volume"] - truth) ** 2, axis=(1 - axis, 2, 3)) for each in (divided, whole)
    )
    assert (10 * np.log10(pieced / undivided)).max() < 0.3
    misses = ((divided["velocity"] - whole["velocity"]) ** 2).sum(axis=-1)
    assert np.sqrt((misses * (whole["trust"] > 0.5)).mean(axis=(1 - axis, 2, 3))).max() < 0.2


@pytest.mark.parametrize(
    ("stop_at", "cropped"),
    [(0, 0), (5, 0), (17, 0), (19, 0), (21, 0), (6, 14)],
    ids=[
        "first",
        "before a turn",
        "after the turns",
        "at the Bregman step",
        "after it",
        "with unmeasured rays",
    ],
)
def test_a_part_resumes_at_any_stage_and_ends_the_same(stop_at, cropped, tmp_path):
    foam = replace(FLAT, columns=48, per_half_turn=24, speed=3)
    added = {"change_weight": 0.02, "whitening": (0.5, 2)}
    (scan, plan), device = (
        planned(foam, cropped, method="flow", iterations=25, **added if stop_at % 2 else {}),
        select_device("cpu"),
    )
    draft, checkpoint, heard = Draft(tmp_path), Checkpoint(tmp_path / "c", 1e9), []
    draft.keep_layout(lay_out_result(draft.file, plan))

    def stop(progress):
        if progress.iteration == stop_at:
            raise Pause

    with pytest.raises(Pause):
        solve_into(device, scan, plan, 0, draft, checkpoint=checkpoint, report=stop)
    solve_into(device, scan, plan, 0, draft, checkpoint=checkpoint, report=heard.append)
    assert min(each.iteration for each in heard if each.iteration is not None) == stop_at
    assert (percents := [each.percent for each in heard]) == sorted(percents)
    expected = solved(scan, plan)
    with h5py.File(draft.file) as found:
        np.testing.assert_array_equal(found["entry/data/volume"], expected["volume"])
        np.testing.assert_array_equal(found["entry/motion/velocity"], expected["velocity"])


@pytest.mark.parametrize("half_turns", [1, 1.5, 2])
@pytest.mark.parametrize("level", [0, 1])
def test_a_short_and_featureless_scan_gives_finite_values_and_no_motion(half_turns, level):
    degrees = np.arange(round(24 * half_turns)) * 7.5
    data = np.full((len(degrees), 2, 16), level, np.float32)
    result = rectv.reconstruct(data, degrees, values="attenuation", center=7.5, method="flow")
    assert np.isfinite(result.volume).all()
    assert np.abs(result.motion.velocity).max() < 0.1
    assert not any("too fast" in warning for warning in result.warnings)
