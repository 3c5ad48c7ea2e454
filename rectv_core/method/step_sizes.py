"""Step sizes of the primal-dual iteration, in closed form.

It converges if τ (AᵀΣA + σ ∇ᵀ∇) ≤ 1. The data's dual takes a step Σ that is a product of two
factors: a ramp over the detector's frequencies, since AᵀA falls off as 1/|ν|, and for each view the
inverse of how many others say the same thing. That makes AᵀΣA nearly a multiple of the identity
wherever the scan has information, so that few iterations are needed. The minimiser is unchanged.
"""

from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.common.rotation import SPARSE_STEP, usual_step
from rectv_core.method.projection.spectra import Geometry
from rectv_core.method.slab import Model

# These three were chosen for the fewest iterations on simulated and measured scans.
_BALANCE = 0.05  # τ, in units of 1 / ‖Aᵀ ramp A‖
_FLOW_BALANCE = 0.07  # frames must keep up with a field that changes
_DATA_SHARE = 0.2  # of the budget above; the gradient has the rest
_RELAXATION = 1.8

# ‖Aᵀ ramp A‖ is views / π in the continuum. It overshoots by up to this much where the rays of a
# real scan begin to part, and at the lowest frequency.
_OVERSHOOT = 1.5
_CROWDING = 1.15  # by which a warp that compresses may lengthen the time difference


@dataclass(frozen=True)
class StepSizes:
    """The numbers that the kernels of one iteration need."""

    primal: float  # τ
    dual: float  # σ of the gradient's dual
    relaxation: float  # ρ
    tv_weight: float  # λ1
    time_scale: float  # λ2 divided by the time between frames


@dataclass(frozen=True)
class DataStepSizes:
    """Σ: view v takes the step `by_view[v] * by_frequency[k]` at entry k of its spectrum."""

    by_view: Floats
    by_frequency: Floats
    inverting: Floats  # in place of `by_view`, it makes AᵀΣA about the identity


def choose_step_sizes(
    geometry: Geometry, weights: Floats, model: Model, rows: int
) -> tuple[StepSizes, DataStepSizes]:
    """Step sizes for `rows` rows of frames that `weights` (view, frame) mix into views."""
    grid, tv_weight, time_scale = geometry.grid, model.tv_weight, model.time_scale
    steepest = time_scale * (_CROWDING if model.flow else 1)
    spacing = _spacing(geometry.angles, weights.shape[1])
    redundancy = _redundancy(geometry.angles, weights, spacing)
    norm = _OVERSHOOT / spacing
    primal = (_FLOW_BALANCE if model.flow else _BALANCE) / (norm * float(redundancy.mean()))

    # Beyond the knee, neighbouring rays no longer overlap and AᵀA stops falling.
    frequency = (np.arange(grid.frequencies) + 0.5) / grid.period
    knee = 1 / (spacing * grid.width)
    ramp = frequency * knee / np.hypot(frequency, knee)

    gradient_norm = 4 * (2 + (rows > 1) + (weights.shape[1] > 1) * steepest**2)
    dual = (1 - _DATA_SHARE) / (primal * gradient_norm)
    by_view = _DATA_SHARE / (primal * norm * redundancy)
    factors = by_view, np.repeat(ramp, 2), spacing / redundancy
    return (
        StepSizes(primal, dual, _RELAXATION, tv_weight, time_scale),
        DataStepSizes(*(each.astype(np.float32) for each in factors)),
    )


def _spacing(angles: Floats, frames: int) -> float:
    """The usual angle between neighbouring directions among the views of a frame or two."""
    step = usual_step(np.diff(angles))
    if 0 < step <= np.pi * SPARSE_STEP:
        return step
    return min(np.pi * max(frames / 2, 1) / len(angles), step or np.pi)


def _redundancy(angles: Floats, weights: Floats, spacing: float) -> Floats:
    """For each view, Σ |φᵥ · φᵤ| over the views u that look along nearly the same line.

    Nearness falls from 1 to 0 over one `spacing`, so evenly spaced views count once each.
    """
    folded = np.mod(angles, np.pi)
    redundancy = np.empty(len(angles))

    def apart(first: Floats, second: Floats) -> Floats:
        return np.abs(np.mod(first - second + np.pi / 2, np.pi) - np.pi / 2)

    for block in np.array_split(np.argsort(folded), len(angles) // 128 + 1):
        low, high = folded[block[[0, -1]]]
        near = np.flatnonzero(apart(folded, (low + high) / 2) < (high - low) / 2 + spacing)
        nearness = np.maximum(0, 1 - apart(folded[block, None], folded[near]) / spacing)
        redundancy[block] = np.sum(nearness * np.abs(weights[block] @ weights[near].T), axis=1)
    return redundancy
