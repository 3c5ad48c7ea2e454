"""The step sizes of `primal_dual`, in closed form, and how they change as it goes on.

The iteration converges if 0 < ρ < 2 and

    τ ‖AᵀΣA‖  +  τ σ ‖∇‖²  +  τ σ′ ‖∇ₛD‖²  ≤  1.

The first term is given a fixed *data share* of that 1. The other two divide the rest in the ratio
λ1 ‖∇‖ : λ3 ‖∇ₛD‖, so that both duals take about as many steps to reach their bounds.

Σ is a diagonal preconditioner: a step size for each entry of the data's dual. It is a product of
two factors:

- a ramp over the detector's frequencies ν, as in FBP, since AᵀA falls off as 1/|ν|;
- for each view, the inverse of its *redundancy*: how many views measure the same thing.

That makes AᵀΣA nearly a multiple of the identity wherever the scan has information, so that few
iterations are needed. It does not change the minimiser.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.common.rotation import SPARSE_STEP, typical_step
from rectv_core.numerics import large_weights
from rectv_core.numerics.projection.spectra import Geometry

if TYPE_CHECKING:  # a model's flow needs `Device`, which needs this module
    from rectv_core.numerics.slab import Model

# The constants down to `_RELAXATION` were chosen for the fewest iterations to the same picture, on
# simulated and measured scans. They change how soon the minimiser is reached, but not what it is.

# τ, in units of 1 / ‖Aᵀ ramp A‖. A larger τ sharpens the picture sooner, but forces smaller dual
# steps, so that the noise goes later. The last is for a change term without a flow, whose dual must
# take most of the noise out of the starting picture.
_PRIMAL_STEP, _FLOW_PRIMAL_STEP, _CHANGE_PRIMAL_STEP = 0.09, 0.07, 0.045
# The data share, without and with a flow. A larger one fits the views sooner, as the key frames
# must when the flow keeps changing. A smaller one leaves more for σ, which removes the noise.
_DATA_SHARE, _FLOW_DATA_SHARE = 0.11, 0.2
# To have both, τ starts large and then decays, while σ grows to match. The decay begins when ‖d‖
# has fallen to this share of its peak. Sooner leaves edges soft, and later delays the denoising.
_DECAY_THRESHOLD = 0.35
_MIN_ITERATIONS_BEFORE_DECAY = 5  # since the first update can dwarf the others
# τ is then multiplied by a factor in each iteration, down to a share of its first value. With a
# smaller factor or share, the volume stops moving before it has converged.
_DECAY_FACTOR, _MIN_PRIMAL_STEP_SCALE = 0.87, 0.3
_RELAXATION = 1.8  # ρ: 1 is the plain iteration, more is quicker, and 2 no longer converges

# Margins on the two norms. Too small, the iteration may diverge; too large, it is slow.
# ‖Aᵀ ramp A‖ is 1 / (angular spacing) in the continuum. A real scan exceeds that by up to this
# factor, at the lowest frequency and where neighbouring spokes of the spectrum cease to overlap.
_PROJECTOR_NORM_MARGIN = 1.5
_WARP_NORM_MARGIN = 1.15  # the factor by which a warp that compresses may raise ‖∂t‖


@dataclass(frozen=True)
class StepSizes:
    """The scalars that the kernels of one iteration need."""

    primal: float  # τ
    dual: float  # σ, of the gradient's dual
    relaxation: float  # ρ
    tv_weight: float  # λ1
    time_scale: float  # λ2 divided by the time between key frames
    data_share: float  # τ ‖AᵀΣA‖
    change_dual: float = 0  # σ′, of the change's dual
    change_weight: float = 0  # λ3

    def with_primal_scaled(self, factor: float) -> "StepSizes":
        """The sizes with τ times `factor`, the same Σ, and the largest σ and σ′ that converge."""
        share = factor * self.data_share
        gain = (1 - share) / (1 - self.data_share) / factor
        duals = {"dual": gain * self.dual, "change_dual": gain * self.change_dual}
        return replace(self, primal=factor * self.primal, data_share=share, **duals)


@dataclass(frozen=True)
class DataStepSizes:
    """Σ: entry k of view v's spectrum takes the step `by_view[v] * by_frequency[k]`."""

    by_view: Floats
    by_frequency: Floats  # the ramp, with each value twice: for the real and the imaginary part
    fbp_by_view: Floats  # in place of `by_view`, this makes AᵀΣ about the inverse of A, like FBP


def choose_step_sizes(
    geometry: Geometry, weights: Floats, model: "Model", rows: int
) -> tuple[StepSizes, DataStepSizes]:
    """The step sizes for a slab of `rows` rows, whose basis has the `weights` (view, frame)."""
    grid, tv_weight = geometry.grid, model.tv_weight
    time_scale = large_weights.effective_time_scale(model)
    spacing = _angular_spacing(geometry.angles, weights.shape[1])
    redundancy = _redundancy(geometry.angles, weights, spacing)
    projector_norm = _PROJECTOR_NORM_MARGIN / spacing
    without_flow = _CHANGE_PRIMAL_STEP if model.change_weight else _PRIMAL_STEP
    relative_step, share = (
        (_FLOW_PRIMAL_STEP, _FLOW_DATA_SHARE) if model.flow else (without_flow, _DATA_SHARE)
    )
    relative_step *= large_weights.step_factor(model)
    # The mean of the inverse, so that a stage which dwells at a few angles does not shorten τ.
    primal = relative_step / projector_norm * float(np.mean(1 / redundancy))

    # In cycles a pixel. Past the knee, neighbouring spokes no longer overlap and AᵀA stops falling,
    # so the ramp levels off.
    frequency = (np.arange(grid.frequencies) + 0.5) / grid.period
    knee = 1 / (spacing * grid.width)
    ramp = frequency * knee / np.hypot(frequency, knee)

    # Squared norms. A forward difference adds at most 4 for each axis that has more than one voxel.
    in_space, in_time = 4 * (2 + (rows > 1)), 4 * (_WARP_NORM_MARGIN if model.flow else 1) ** 2
    gradient_norm = in_space + (weights.shape[1] > 1) * time_scale**2 * in_time
    change_norm = in_space * in_time
    of_change = (weights.shape[1] > 1) * model.change_weight * change_norm**0.5
    change_share = of_change and of_change / (of_change + tv_weight * gradient_norm**0.5)
    dual = (1 - share) * (1 - change_share) / (primal * gradient_norm)
    change = (1 - share) * change_share / (primal * change_norm), model.change_weight
    by_view = share / (primal * projector_norm * redundancy)
    factors = by_view, np.repeat(ramp, 2), spacing / redundancy
    return (
        StepSizes(primal, dual, _RELAXATION, tv_weight, time_scale, share, *change),
        DataStepSizes(*(each.astype(np.float32) for each in factors)),
    )


def primal_step_scale(update_norms: list[float]) -> float:
    """The factor on τ for the next iteration without a flow, given ‖d‖ of each one so far."""
    peaks = np.maximum.accumulate(update_norms)
    fallen = np.flatnonzero(np.array(update_norms) < _DECAY_THRESHOLD * peaks)
    start = max(int(fallen[0]), _MIN_ITERATIONS_BEFORE_DECAY) if len(fallen) else len(update_norms)
    return primal_step_scale_after(len(update_norms) - start)


def primal_step_scale_after(iterations: int) -> float:
    """The factor on τ so many `iterations` after its decay began. It is 1 until then."""
    return max(_DECAY_FACTOR ** max(iterations, 0), _MIN_PRIMAL_STEP_SCALE)


def _angular_spacing(angles: Floats, frames: int) -> float:
    """The usual angle, in radians, between neighbouring directions of the views of a key frame.

    That is the stage's step, unless it is so long that later views fill in the directions between.
    Then the views of two key frames are taken to cover a half-turn evenly.
    """
    step = typical_step(np.diff(angles))
    if 0 < step <= np.pi * SPARSE_STEP:
        return step
    return min(np.pi * max(frames / 2, 1) / len(angles), step or np.pi)


def _redundancy(angles: Floats, weights: Floats, spacing: float) -> Floats:
    """For each view v, Σᵤ nearness(v, u) · |φᵥ · φᵤ|, where φᵥ is its row of `weights`.

    Nearness falls from 1 for the same direction to 0 at one `spacing`. So a view counts only
    itself, unless others repeat its direction and also depend on the same key frames.
    """
    directions = np.mod(angles, np.pi)
    redundancy = np.empty(len(angles))

    def separation(first: Floats, second: Floats) -> Floats:
        distance = np.abs(first - second)
        return np.minimum(distance, np.pi - distance)

    # About 64 neighbouring directions at a time, to avoid a matrix of all pairs of views.
    for views in np.array_split(np.argsort(directions), len(angles) // 64 + 1):
        low, high = directions[views[[0, -1]]]
        near = np.flatnonzero(separation(directions, (low + high) / 2) < (high - low) / 2 + spacing)
        separations = separation(directions[views, None], directions[near])
        nearness = np.maximum(0, 1 - separations / spacing)
        redundancy[views] = np.sum(nearness * np.abs(weights[views] @ weights[near].T), axis=1)
    return redundancy
