"""The projection and the time difference along a given flow."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rectv_core.devices.placement import start_resident
from rectv_core.devices.select import host
from rectv_core.numerics.flow.field import (
    DISPLACEMENT,
    TEMPORAL_TV_WEIGHT,
    Flow,
    X,
    Y,
    Z,
    hat_weights,
)
from rectv_core.numerics.flow.output import frames_along, velocity_during
from rectv_core.numerics.flow.projector import FlowProjector, RowWindow
from rectv_core.numerics.flow.warps import moving_intervals
from rectv_core.numerics.projection.gridding import Grid
from rectv_core.numerics.projection.projector import Projector
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.slab import Model, SlabProblem
from reference import relative_error

INTERVALS, VIEWS = 4, 64
VIEW_TIME = np.arange(VIEWS) * INTERVALS / VIEWS
KEY_WEIGHTS = hat_weights(np.arange(INTERVALS + 1.0), VIEW_TIME)


def geometry_of(width):
    return Geometry(Grid(width), np.pi * VIEW_TIME / 2, (width - 1) / 2)


def steady(rows, width, shift):
    """Everything moves by `shift` (z, y, x) in each interval."""
    flow = Flow.at_rest(host(), VIEW_TIME, INTERVALS, rows, width)
    flow.nodes[:, DISPLACEMENT] = np.reshape(shift, (3, 1, 1, 1))
    return replace(flow, trust=flow.trust + 1)


def blob(rows, width, phase, shift):
    """A smooth ball (row, y, x) that passes through the middle halfway."""
    offsets = np.indices((rows, width, width)) - np.reshape([rows, width, width], (3, 1, 1, 1)) / 2
    offsets -= np.reshape(shift, (3, 1, 1, 1)) * (phase - INTERVALS / 2)
    return np.exp(-(offsets**2).sum(axis=0) / 12).astype(np.float32)


@settings(max_examples=12)
@given(
    rows=st.integers(1, 7),
    width=st.integers(12, 40),
    speeds=st.lists(st.sampled_from([0, 0.5, 2, 5]), min_size=INTERVALS, max_size=INTERVALS),
)
def test_the_adjoint_is_exact(device, rows, width, speeds):
    rng, flow = np.random.default_rng(0), steady(rows, width, (0, 0, 0))
    flow.nodes[:, DISPLACEMENT] = rng.normal(0.7, 0.3, flow.nodes[:, DISPLACEMENT].shape)
    flow.nodes[:, DISPLACEMENT] *= np.reshape(speeds, (-1, 1, 1, 1, 1))
    flow.nodes[:, TEMPORAL_TV_WEIGHT] = rng.uniform(0.2, 1, flow.trust.shape)
    flow = replace(flow, view_phase=np.clip(VIEW_TIME + 0.2 * np.sin(5 * VIEW_TIME), 0, INTERVALS))
    keys, disc = Projector(device, geometry_of(width), KEY_WEIGHTS), Grid(width).mask()
    projector = FlowProjector(keys, flow, rows, rows)
    volume = rng.standard_normal(keys.volume_shape(rows), np.float32) * disc
    spectra = rng.standard_normal(keys.spectra_shape(rows), np.float32)
    dual = rng.standard_normal((rows, INTERVALS + 1, width, width), np.float32) * disc
    there, back = np.empty_like(spectra), np.zeros_like(volume)
    projector.forward(volume, RowWindow(), there)
    projector.adjoint(spectra, dual, 0, back)
    changes = np.vdot(projector.changes, dual) if projector.warped.any() else 0
    gap = np.vdot(there.astype(float), spectra) + changes - np.vdot(volume.astype(float), back)
    assert abs(gap) < 1e-5 * np.linalg.norm(volume) * np.linalg.norm(back)


def test_views_see_a_ball_where_it_is_at_their_own_instant(device):
    rows, width, shift = 24, 48, (1.5, -3, 4)
    geometry = geometry_of(width)
    each_alone = Projector(device, geometry, np.eye(VIEWS))
    exact = np.empty(each_alone.spectra_shape(rows), np.float32)
    each_alone.forward(np.stack([blob(rows, width, t, shift) for t in VIEW_TIME], axis=1), exact)
    keys = np.stack([blob(rows, width, j, shift) for j in range(INTERVALS + 1)], axis=1)

    def error(flow):
        projector = FlowProjector(Projector(device, geometry, KEY_WEIGHTS), flow, rows, rows)
        projector.forward(keys, RowWindow(), found := np.empty_like(exact))
        return relative_error(found, exact), projector.changes

    (along, changes), (across, _) = error(steady(rows, width, shift)), error(None)
    assert along < 0.025 < 0.15 < across
    assert np.abs(changes).max() < 0.01


def test_a_flow_at_rest_is_the_linear_basis(device):
    geometry = geometry_of(20)
    sinograms = np.random.default_rng(0).random((2, VIEWS, len(geometry.columns)), np.float32)
    flow, results = Flow.at_rest(host(), VIEW_TIME, INTERVALS, 2, 20), []
    assert not moving_intervals(flow, 2)
    for model in Model(0.5, 1, flow), Model(0.5, 1):
        slab = SlabProblem(geometry, sinograms, KEY_WEIGHTS, KEY_WEIGHTS / 5, model)
        solver = start_resident(device, slab)
        for _ in range(300):
            solver.step()
        results.append(solver.result())
    assert relative_error(*results) < 0.01


def test_work_goes_only_where_something_moves():
    flow = steady(9, 64, (0, 0, 0))
    flow.nodes[:, DISPLACEMENT] = np.random.default_rng(0).normal(
        0, 0.02, flow.nodes[:, DISPLACEMENT].shape
    )
    flow.nodes[1, X, :, 4:7, 4:7] = 3.5  # one bubble, sideways
    flow.nodes[2, Z] = 0.8
    sideways, rising = moving_intervals(flow, 9)
    assert (sideways.number, sideways.steps, sideways.longest[Z]) == (1, 2, 0)
    assert (rising.number, rising.steps, rising.longest[Z]) == (2, 1, pytest.approx(0.8))


@pytest.mark.parametrize(("jerk", "nodes", "moving"), [(3, 4, [1]), (0, 4, [2]), (3, 12, [1, 2])])
def test_a_slight_move_is_left_out_only_if_it_is_local_and_beside_a_jerk(jerk, nodes, moving):
    flow = steady(1, 64, (0, 0, 0))
    flow.nodes[1, X], flow.nodes[2, Y, :, :nodes, :nodes] = jerk, 0.3
    assert [interval.number for interval in moving_intervals(flow, 1)] == moving


def test_frames_between_the_keys_are_carried_along_the_motion(device):
    rows, width, shift, times = 24, 48, (1.5, -3, 4), np.array([0, 0.3, 2.5, 4])
    keys = np.stack([blob(rows, width, j, shift) for j in range(INTERVALS + 1)], axis=1)
    mixes = frames_along(keys, 0, rows, steady(rows, width, shift), times)
    found = (np.stack(device.compose(*mix, width)) for mix in mixes)
    for time, volume in zip(times, found, strict=True):
        assert relative_error(volume, blob(rows, width, time, shift)) < 0.01


def test_the_velocity_follows_the_timing_within_an_interval():
    flow = steady(1, 9, (0, 2, 0))
    late = replace(flow, view_phase=np.floor(VIEW_TIME) + np.clip(2 * (VIEW_TIME % 1) - 1, 0, 1))
    nodes = np.zeros(1), np.array([4.0])
    speeds = [velocity_during(late, t, t + 0.5, *nodes)[0, 0, 0, Y] for t in (1, 1.5)]
    assert speeds == pytest.approx([0, 4])
