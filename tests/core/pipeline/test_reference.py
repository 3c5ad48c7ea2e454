"""Solving for the difference from a scan that was taken before the experiment."""

import json
import tracemalloc
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from scipy import ndimage

import rectv
from rectv_core.common.errors import OutsideRootsError, ParameterError
from rectv_core.common.progress import Pause, report_nothing
from rectv_core.devices.select import select_device
from rectv_core.methods.problem import Part, Piece
from rectv_core.parameters import Parameters
from rectv_core.parameters.portable import portable
from rectv_core.parameters.sweep import Sweep
from rectv_core.pipeline import in_process
from rectv_core.pipeline.checkpoints import Checkpoint
from rectv_core.pipeline.previews import preview_watcher
from rectv_core.pipeline.reading import read_part
from rectv_core.pipeline.reference import subtract_reference
from rectv_core.pipeline.solving import solve_part
from rectv_core.pipeline.sweep import run_sweep
from rectv_core.planning.plan import Plan
from rectv_core.planning.planner import make_plan, settle, survey_job
from rectv_core.scans.opening import open_scan
from rectv_core.scans.provenance.fingerprint import fingerprint
from rectv_core.scans.rock import Rock
from rectv_core.scans.simulation import Foam

WET = Rock(columns=64, rows=20, half_turns=4, per_half_turn=32, diameter=0.75, filling=(0.4, 0.9))
DRY = replace(WET, contrast=0)
DEGREES = np.arange(120) * 1.5
CPU = select_device("cpu")


def save(path, lines, degrees, photons=60_000):
    rng = np.random.default_rng(len(lines))
    with h5py.File(path, "w") as file:
        file["exchange/data"] = rng.poisson(photons * np.exp(-lines)).astype(np.float32)
        file["exchange/data_white"] = np.full((1, *lines.shape[1:]), photons, np.float32)
        file["exchange/theta"] = degrees
        file["exchange/theta"].attrs["units"] = "degrees"
    return str(path)


def before(sample=DRY, turn=0, row=0, y=0, x=0, offset=0, degrees=DEGREES):
    """Line integrals of a sample that is yet to be turned and shifted, about an `offset` axis."""
    lines, angles = sample.line_integrals(degrees + turn), np.radians(degrees + turn)
    if row:
        lines = ndimage.shift(lines, (0, -row, 0), order=5, mode="mirror")
    for view, shift in zip(lines, offset - x * np.cos(angles) - y * np.sin(angles), strict=True):
        view[:] = ndimage.shift(view, (0, shift), mode="nearest")
    return lines


@pytest.fixture(scope="module")
def wet():
    return WET.line_integrals()


@pytest.fixture(scope="module")
def pair(wet, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    save(folder / "wet.h5", wet, WET.degrees, 5000)
    dry = save(folder / "dry.h5", before(turn=12, y=1.5, x=-2.25), DEGREES)
    return folder / "wet.h5", {"reference": dry, "method": "tv"}


@pytest.fixture(scope="module")
def planned(pair):
    with open_scan(pair[0], given := Parameters(**pair[1])) as scan:
        yield scan, make_plan(scan, given)


def plan_of(path, roots=None, **given):
    with open_scan(path, parameters := Parameters(**given), roots) as scan:
        return make_plan(scan, parameters)


def solved(scan, plan):
    volume = np.empty(plan.problem.shape, np.float32)
    in_process.run(CPU, scan, plan, {"volume": volume}, report_nothing)
    return volume


def errors(result, first_row=0):
    """For each slice, the standard deviation of its error, within the rock and the slice."""
    truth = np.array(
        [[WET.truth(t, first_row + int(r)) for r in result.row] for t in result.half_turn]
    )
    width = result.volume.shape[-1]
    cut, across = slice((64 - width) // 2, (64 + width) // 2), np.arange(width) - (width - 1) / 2
    inside = np.hypot(across, across[:, None]) < min(width / 2 - 1, WET.radius)
    return (result.volume - truth[..., cut, cut])[..., inside].std(axis=(0, 2))


def reconstruct(lines, **given):
    noisy = lines + np.random.default_rng(1).normal(0, 0.02, lines.shape)
    return rectv.reconstruct(
        noisy, WET.degrees, **{"values": "attenuation", "method": "tv"} | given
    )


@pytest.mark.parametrize(
    ("pose", "rows"),
    [
        ({"turn": 0.7, "row": 0.4, "y": -0.3, "x": 0.5}, slice(None)),
        ({"turn": -131, "row": -11, "y": 4.6, "x": -3.2}, slice(None)),
        ({"turn": 178, "row": 0, "y": 0.5, "x": 2}, slice(9, 10)),
    ],
)
def test_the_pose_is_found_with_another_axis_and_grey_scale(wet, pose, rows, tmp_path):
    save(scan := tmp_path / "wet.h5", wet[:, rows], WET.degrees, 5000)
    lines = before(**pose, offset=-2.4)[:, rows, :-1] / 1.1
    found = plan_of(scan, reference=save(tmp_path / "dry.h5", lines, DEGREES)).parameters
    found = found.reference_pose.model_dump()
    assert np.radians(found["turn"] - pose["turn"]) * WET.radius == pytest.approx(0, abs=0.07)
    for name, value in (pose | {"center": WET.center - 2.4}).items():
        assert name == "turn" or found[name] == pytest.approx(value, abs=0.07), name
    assert found["scale"] == pytest.approx(1.1, abs=0.02)


@pytest.mark.parametrize(
    ("columns", "given"),
    [(slice(None), {}), (slice(14, 50), {}), (slice(24, None), {"slice_width": 64})],
    ids=["whole", "wider than the detector", "offset axis"],
)
def test_a_reference_sharpens_the_picture_once_it_is_aligned(wet, columns, given, tmp_path):
    degrees = np.arange(240) * 1.5
    lines = before(turn=3, y=0.6, x=-1.4, degrees=degrees)[:, 8:10, columns]
    save(path := tmp_path / "dry.h5", lines, degrees)
    alone, aligned, unaligned = (
        errors(reconstruct(wet[:, 8:10, columns], **given, **more), 8).mean()
        for more in ({}, {"reference": path}, {"reference": path, "reference_pose": {}})
    )
    assert aligned < 0.85 * alone < alone < unaligned


def test_the_posts_of_a_load_frame_do_not_spoil_the_pose_or_the_gain(wet, tmp_path):
    def with_posts(lines, degrees):
        places = 150 * np.cos(np.radians(degrees - 20))[:, None, None]
        return lines + 9 * (abs(abs(np.arange(64) - WET.center) - abs(places)) < 8)

    scan = save(tmp_path / "wet.h5", with_posts(wet[:, 8:10], WET.degrees), WET.degrees, 5000)
    lines = with_posts(before(y=0.6, x=-1.4)[:, 8:10], DEGREES)
    found = []
    for reference in None, save(tmp_path / "dry.h5", lines, DEGREES):
        with open_scan(Path(scan), given := Parameters(reference=reference, method="tv")) as opened:
            assert (opened.reference or opened).blocked_above is not None
            volume = solved(opened, plan := make_plan(opened, given))
        result = SimpleNamespace(volume=volume, row=(0, 1), half_turn=plan.problem.frame_times)
        found.append(errors(result, 8).mean())
    pose = plan.parameters.reference_pose
    assert (pose.y, pose.x) == pytest.approx((0.6, -1.4), abs=0.1)
    assert found[1] < found[0]


def test_rows_that_the_reference_lacks_are_no_worse_than_without_it(wet, tmp_path):
    path = save(tmp_path / "dry.h5", before()[:, 6:9], DEGREES)
    result = reconstruct(wet[:, 6:12], reference=path)
    assert "covers only 3 of the 6 slices, in rows 0 to 2" in result.warnings[0]
    assert (errors(result, 6) < errors(reconstruct(wet[:, 6:12]), 6)).all()


def test_the_recorded_parameters_repeat_the_run_and_the_result_names_its_reference(pair, tmp_path):
    (scan, given), outputs = pair, [tmp_path / "first.h5", tmp_path / "again.h5"]
    # The scan's overrides would not suit the reference, which has other angles and more views.
    overrides = {"angles": {"per_half_turn": 32}, "exclude": [127], "binning": 2, "rows": (4, 8)}
    rectv.reconstruct_file(scan, outputs[0], **given, **overrides)
    with h5py.File(outputs[0]) as first, open_scan(scan, Parameters(**given)) as opened:
        used = json.loads(first["entry/process/parameters"][()])
        assert first["entry/process/reference"].asstr()[()] == given["reference"]
        told = first["entry/process/reference_fingerprint"].asstr()[()]
        assert told == fingerprint(opened.reference)
        rectv.reconstruct_file(scan, outputs[1], **used)
        with h5py.File(outputs[1]) as again:
            np.testing.assert_array_equal(first["entry/data/volume"], again["entry/data/volume"])
    assert used["reference_pose"]["x"] == pytest.approx(-2.25, abs=0.15)
    assert portable(used).keys() & {"reference", "reference_pose"} == {"reference"}


def test_a_part_gets_the_same_reference_however_the_job_is_divided(planned):
    scan, plan = planned
    stored, whole, piece = Plan.from_json(plan.to_json()), plan.parts[0], Piece(11, 14, 2, 2)
    data, some = (
        subtract_reference(CPU, stored, part, read_part(scan, stored, part))
        for part in (whole, Part(piece, Piece(0, 4)))
    )
    np.testing.assert_array_equal(some.reference, data.reference[piece.solved])
    assert some.sinograms[:, :32].std() < 0.03  # nothing has happened yet, so only noise is left
    assert subtract_reference(CPU, stored, whole, data) is data


def test_a_job_stays_within_its_memory(planned):
    scan, plan = planned
    given = plan.parameters.model_copy(update={"method": "fbp", "frames": 1, "basis_size": 1})
    solved(scan, plan := make_plan(scan, given))  # which loads the kernels
    tracemalloc.start()
    solved(scan, plan)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < plan.memory


def test_a_part_resumes_from_its_checkpoint_and_previews_show_the_sum(planned, tmp_path):
    scan, shown = planned[0], []
    plan = make_plan(scan, planned[1].parameters.model_copy(update={"rows": (9, 12)}))
    (part,), checkpoint = plan.parts, Checkpoint(tmp_path / "checkpoint", 1e9)

    def pause(status):
        if status.iteration == 3:
            raise Pause

    data, watch = read_part(scan, plan, part), preview_watcher(plan, part, shown.append)
    with pytest.raises(Pause):
        solve_part(CPU, plan, part, data, pause, checkpoint)
    solve_part(CPU, plan, part, data, watch, checkpoint)
    np.testing.assert_array_equal(shown[-1].images, solved(scan, plan)[:, 1])


def test_a_sweep_shows_what_the_job_would(planned, tmp_path):
    scan = planned[0]
    plan = make_plan(scan, given := planned[1].parameters.model_copy(update={"rows": (9, 12)}))
    sweep = Sweep(parameter="tv_weight", values=(1, given.tv_weight))
    run_sweep(CPU, scan, given, sweep, tmp_path / "sweep.h5")
    with h5py.File(tmp_path / "sweep.h5") as file:
        np.testing.assert_array_equal(file["entry/data/volume"][:, 1], solved(scan, plan)[:, 1])


def test_only_flow_does_without_the_reference_and_it_says_so(planned):
    survey = survey_job(planned[0], planned[1].parameters.model_copy(update={"method": None}))
    assert survey.findings.motion.moving_span  # which alone would make it take `flow`
    for method, uses in (None, True), ("tv", True), ("fbp", True), ("flow", False):
        plan = settle(survey, survey.parameters.model_copy(update={"method": method}))
        assert (plan.method.name, bool(plan.problem.reference)) == (method or "tv", uses)
        assert any("`reference` was not used" in text for text in plan.warnings) != uses


def test_a_sample_that_clearly_moves_is_followed(tmp_path):
    foam = Foam(columns=64, rows=1, half_turns=3, per_half_turn=48, motion="flow", speed=8)
    foam.save(scan := tmp_path / "foam.h5")
    still = save(tmp_path / "still.h5", foam.line_integrals(DEGREES, 0 * DEGREES), DEGREES)
    plan = plan_of(scan, reference=still)
    assert (plan.method.name, plan.problem.reference) == ("flow", None)
    assert any("`reference` was not used" in text for text in plan.warnings)


def melt(degrees, radius=WET.radius):
    chord = np.sqrt(np.maximum(radius**2 - (np.arange(64) - WET.center) ** 2, 0)) / WET.radius
    return np.tile(ndimage.gaussian_filter1d(chord, 0.6), (len(degrees), 3, 1))


@pytest.mark.parametrize("photons", [300, 50_000])
def test_a_featureless_melt_is_accepted_and_not_turned(photons, tmp_path):
    save(scan := tmp_path / "melt.h5", melt(WET.degrees), WET.degrees, photons)
    path = save(tmp_path / "before.h5", np.roll(melt(DEGREES), 2, axis=2), DEGREES, 3000)
    pose = plan_of(scan, reference=path).parameters.reference_pose
    assert abs(pose.turn) < 5
    assert pose.row == 0
    assert (pose.center, pose.y, pose.x) == pytest.approx((WET.center + 2, 0, 0), abs=0.25)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (lambda: before(replace(DRY, seed=3)), "of its texture"),
        (lambda: ndimage.zoom(before()[:, 8:12], (1, 1, 1.06)), "looks smaller"),
        (lambda: melt(DEGREES, 8), "shapes differ"),
        (lambda: 3 * before()[:, 8:12], "times as much"),
    ],
)
def test_a_reference_of_another_sample_is_refused(pair, lines, cause, tmp_path):
    with pytest.raises(ParameterError, match=f"^reference: .*{cause}"):
        plan_of(pair[0], reference=save(tmp_path / "other.h5", lines(), DEGREES))


def test_a_reference_that_cannot_be_used_is_refused_by_name(tmp_path):
    (root := tmp_path / "root").mkdir()
    for path, size in (root / "a.h5", 2), (root / "b.h5", 2.5), (tmp_path / "c.h5", 2):
        replace(DRY, rows=1, pixel_size_um=size).save(path)
    with pytest.raises(ParameterError, match=r"^reference: its pixel size is 2\.5 µm"):
        plan_of(root / "a.h5", [root], reference="b.h5")
    with pytest.raises(ParameterError, match=r"^reference: d\.h5 is missing"):
        plan_of(root / "a.h5", [root], reference="d.h5")
    with pytest.raises(OutsideRootsError, match=r"^reference: "):
        plan_of(root / "a.h5", [root], reference="../c.h5")


def test_a_clean_scan_fits_as_well_with_a_reference_as_without(wet, tmp_path):
    lines = wet[:, 8:11] + np.random.default_rng(0).normal(0, 0.002, wet[:, 8:11].shape)
    dry = save(tmp_path / "dry.h5", before()[:, 8:11], DEGREES)
    for given in {}, {"reference": dry}:
        result = rectv.reconstruct(lines, WET.degrees, values="attenuation", method="tv", **given)
        assert max(result.fit.misfit) > 1.3
        assert not any("badly" in text for text in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "method"), [(0, "tv"), (1.5, "flow")])
def test_left_out_views_choose_between_a_reference_and_the_motion(speed, method, tmp_path):
    sample = (
        Foam(64, 1, 4, 64, motion="flow", speed=speed)
        if speed
        else replace(WET, rows=1, per_half_turn=64, contrast=0.5)
    )
    scan = save(tmp_path / "scan.h5", sample.line_integrals(), sample.degrees, 5000)
    first = save(tmp_path / "first.h5", sample.line_integrals(DEGREES, 0 * DEGREES), DEGREES)

    def outcome(**given):
        summary = in_process.reconstruct_file(
            Path(scan), tmp_path / "result.h5", Parameters(reference=first, **given)
        )
        return summary.parameters.method, " ".join(summary.warnings)

    chosen, warnings = outcome()
    assert (chosen, "was not used" in warnings) == (method, method == "flow")
    chosen, warnings = outcome(change_weight=0)
    assert (chosen, "taken to do so in place" in warnings) == ("tv", True)
