"""The iteration, against a dense solver of the same problem."""

import numpy as np
import pytest
from scipy import linalg

import reference
from rectv_core.devices.solver import ResidentSolver, iterate
from rectv_core.numerics import bregman
from rectv_core.numerics.bases import Timeline, basis_weights
from rectv_core.numerics.projection.gridding import Grid
from rectv_core.numerics.projection.projector import Projector
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.projection.unmeasured import UnmeasuredRays
from rectv_core.numerics.slab import Model
from rectv_core.numerics.step_sizes import StepSizes, primal_step_scale
from rectv_core.numerics.stopping import History

TV_WEIGHT = 0.8


class Tiny:
    """A block that moves and fades, as a dense least-squares problem and as the product's."""

    def __init__(
        self, device, basis="linear", width=10, rows=2, frames=3, time_scale=1.5, change=0, **model
    ):
        times = np.arange(22) / 9.3
        geometry = Geometry(Grid(width), np.pi * times, (width - 1) / 2 + 0.3)
        weights = basis_weights(basis, Timeline(0, 22 / 9.3, frames), times)
        views = [
            np.kron(
                mixture, reference.radon_matrix(width, angle, geometry.center, geometry.columns)
            )
            for angle, mixture in zip(geometry.angles, weights, strict=True)
        ]
        self.matrix = linalg.block_diag(*[np.vstack(views)] * rows)
        self.gradient = reference.gradient_matrix(rows, frames, width, time_scale)
        if change:
            sizes = rows, frames, width
            self.gradient = reference.with_change_term(self.gradient, *sizes, change / TV_WEIGHT)
        self.inside = reference.disc(width)
        truth = np.zeros((rows, frames, width, width))
        for row, frame in np.ndindex(rows, frames):
            truth[row, frame, 2 + row : 7, 2 + frame : 6 + frame] = 1 - 0.2 * frame
        clean = self.matrix @ truth[..., self.inside].ravel()
        self.data = clean + np.random.default_rng(0).normal(0, 0.2, clean.shape)

        sinograms = self.data.reshape(rows, len(times), -1).astype(np.float32)
        self.device, self.geometry = device, geometry
        self.solver = ResidentSolver(
            Projector(device, geometry, weights),
            device.upload(geometry.to_spectra(sinograms)),
            device.zeros(truth.shape),
            Model(TV_WEIGHT, time_scale, change_weight=change, **model),
        )

    def voxels(self):
        return self.device.download(self.solver.volume)[..., self.inside].ravel()

    def objective(self, voxels):
        return reference.objective(self.matrix, self.data, self.gradient, TV_WEIGHT, voxels)


def solve(solver, iterations, tolerance):
    history = History([solver.objective()], [])
    list(iterate(solver, history, iterations, tolerance))
    return history.objective


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"basis": "fourier", "width": 9, "rows": 1, "frames": 4},
        {"basis": "step", "rows": 1, "time_scale": 0},
        {"basis": "cosine", "rows": 3, "frames": 1},
        {"change": 0.5},
        {"change": 2, "rows": 1, "time_scale": 0},
    ],
    ids=str,
)
def test_the_solver_finds_the_minimiser_that_a_dense_method_finds(device, options):
    tiny = Tiny(device, **options)
    best = reference.minimise_by_admm(tiny.matrix, tiny.data, tiny.gradient, TV_WEIGHT)
    solve(tiny.solver, 600, 0)
    assert reference.relative_error(tiny.voxels(), best) < 3e-3
    assert tiny.objective(tiny.voxels()) == pytest.approx(tiny.objective(best), rel=1e-3)


def test_whitening_weighs_each_frequency_of_the_residual(device):
    tiny = Tiny(device, rows=1, whitening=(0.3, 1, 6))
    views, columns = len(tiny.geometry.angles), len(tiny.geometry.columns)
    frequency = (np.arange(columns // 2) + 0.5) / columns
    gains = np.sqrt(np.interp(frequency, (0, 0.25, 0.5), (0.3, 1, 6)))
    waves = gains[:, None] * np.exp(2j * np.pi * np.outer(frequency, range(columns)))
    whiten = np.kron(np.eye(views), np.vstack([waves.real, waves.imag]) / np.sqrt(columns / 2))
    best, unweighted = (
        reference.minimise_by_admm(each @ tiny.matrix, each @ tiny.data, tiny.gradient, TV_WEIGHT)
        for each in (whiten, np.eye(len(tiny.data)))
    )
    solve(tiny.solver, 600, 0)
    assert reference.relative_error(tiny.voxels(), best) < 3e-3
    assert reference.relative_error(unweighted, best) > 0.03
    weighted = whiten @ tiny.matrix, whiten @ tiny.data, tiny.gradient, TV_WEIGHT
    assert tiny.solver.objective() == pytest.approx(reference.objective(*weighted, best), rel=1e-3)


def test_a_bregman_step_solves_again_with_the_residual_added(device, monkeypatch):
    monkeypatch.setattr(bregman, "schedule", lambda *_: (400, 800))
    tiny, weight = Tiny(device, rows=1, debias=True), TV_WEIGHT / bregman.DATA_WEIGHT
    first = reference.minimise_by_admm(tiny.matrix, tiny.data, tiny.gradient, weight)
    data = tiny.data + bregman.GAIN * (tiny.data - tiny.matrix @ first)
    second = reference.minimise_by_admm(tiny.matrix, data, tiny.gradient, weight)
    objective = solve(tiny.solver, 800, 0)
    assert reference.relative_error(tiny.voxels(), second) < 5e-3
    assert reference.relative_error(first, second) > 0.03
    assert objective[401] == pytest.approx(objective[400], rel=0.02)


@pytest.mark.parametrize("gap", [np.s_[:, :5], np.s_[:, 7], np.s_[4:9, 3:9]], ids=str)
def test_unmeasured_rays_are_left_out_of_the_fit(device, gap):
    tiny = Tiny(device, rows=1)
    mask = np.zeros((len(tiny.geometry.angles), len(tiny.geometry.columns)), np.float32)
    mask[gap] = 1
    tiny.solver.unmeasured, kept = UnmeasuredRays(tiny.geometry, mask), mask.ravel() == 0
    best, with_all = (
        reference.minimise_by_admm(tiny.matrix[rays], tiny.data[rays], tiny.gradient, TV_WEIGHT)
        for rays in (kept, slice(None))
    )
    solve(tiny.solver, 600, 0)
    assert reference.relative_error(tiny.voxels(), best) < 3e-3
    assert reference.relative_error(with_all, best) > 0.05


@pytest.mark.parametrize(("block", "change"), [(1, 0), (2, 0), (4, 0), (2, 0.5)])
def test_going_down_the_slab_in_blocks_changes_nothing(device, monkeypatch, block, change):
    whole = Tiny(device, rows=5, change=change)
    expected = solve(whole.solver, 6, 0)
    monkeypatch.setattr(Projector, "block_rows", lambda self, rows: block)
    tiny = Tiny(device, rows=5, change=change)
    assert solve(tiny.solver, 6, 0) == pytest.approx(expected, rel=1e-5)
    assert reference.relative_error(tiny.voxels(), whole.voxels()) < 1e-5


@pytest.mark.parametrize("change", [0, 0.5])
def test_the_reported_objective_is_that_of_the_current_volume(device, change):
    tiny = Tiny(device, change=change)
    for _ in range(12):
        assert tiny.solver.objective() == pytest.approx(tiny.objective(tiny.voxels()), rel=1e-3)
        tiny.solver.step()


def test_tolerance_stops_early_and_zero_runs_every_iteration(device):
    loose, tight, every = (
        solve(Tiny(device).solver, 300, tolerance) for tolerance in (0.05, 0.005, 0)
    )
    assert 1 < len(loose) < len(tight) < len(every) == 301
    assert every[-1] < loose[-1] < loose[0]


def test_the_primal_step_decays_once_the_updates_have_fallen_and_stays_convergent():
    update_norms = [1, 2, 1, 1, 1, 1, 0.6, *[1] * 30]
    factors = [primal_step_scale(update_norms[:count]) for count in range(len(update_norms))]
    assert factors[:7] == [1] * 7
    assert 1 > factors[7] > factors[8] > factors[-2] == factors[-1] > 0
    scaled = StepSizes(2, 0.4, 1.8, 1, 1, data_share=0.2).with_primal_scaled(factors[-1])
    assert scaled.primal * scaled.dual + scaled.data_share == pytest.approx(1)


def test_progress_never_falls_and_ends_at_one(device):
    done = list(iterate(Tiny(device).solver, History([0.0], []), 300, 0.02))
    assert sorted(done) == done
    assert (done[0], done[-1]) == (0, 1)
