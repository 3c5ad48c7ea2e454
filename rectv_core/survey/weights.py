"""The weights of the total variation, from what the data says of noise and motion.

A default job takes them as a first guess, which `pipeline.tuning` improves on. The constants were
fitted to the best weights of simulated spheres and foams, over sizes, doses, speeds and numbers of
views. The optimum is broad: a factor of √2 costs about 0.2 dB.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.numerics.bases import Timeline
from rectv_core.parameters.solver import SolverParameters
from rectv_core.survey.noise import noise_between_views

_FLOW_TIME_WEIGHT, _FLOW_TV, _FLOW_FLOOR = 2.3, 0.35, 0.3
_STILL_TV, _STILL_TIME = 0.9, 1.35  # factors for a sample that is seen not to move


@dataclass(frozen=True)
class Signal:
    """What a scan's sinograms are like, in binned pixels."""

    noise: float
    slope: float  # their usual change from one column to the next
    speed: float  # of the sample's details, in pixels a half-turn

    @property
    def misfit(self) -> float:
        """The residual to expect: the noise or, in a clean scan, the error of the voxels."""
        return max(self.noise, _FLOW_FLOOR * self.slope)

    @property
    def noise_to_gradient(self) -> float:
        """The noise against the slope. Beyond 3 the slope itself is mostly noise."""
        return min(self.noise / (self.slope + 1e-30), 3)


class Conditions(NamedTuple):
    """All that the default weights depend on."""

    signal: Signal
    views: int  # during the `timeline`
    timeline: Timeline
    slices: int
    is_still: bool


def measure_signal(views: Floats, next_views: Floats, shifts: list[float]) -> Signal:
    """The signal of some `views` (row, view, column), given the view after each.

    `shifts` says how far the sample's details moved in each half-turn, in binned pixels.
    """
    slope = float(np.median(np.abs(views[..., 4:] - views[..., :-4]))) / 4
    # A burst in a still scan is worth less than the same distance covered steadily.
    speed = float(np.mean(shifts) + np.median(shifts)) / 2 if shifts else 0.0
    return Signal(noise_between_views(views, next_views), slope, speed)


def weights_without_flow(given: SolverParameters, conditions: Conditions) -> tuple[float, float]:
    """λ1 and λ2 for the paper's model: those given, or else those that suit the conditions."""
    signal, views, timeline, slices, is_still = conditions
    tv_weight, time_weight = given.tv_weight, given.time_weight
    if time_weight is None:
        time_weight = _time_weight(signal)
    if tv_weight is None:
        tv_weight = _tv_weight(signal, time_weight, views, timeline, slices)
    return _if_still(given, is_still, tv_weight, time_weight)


def weights_with_flow(given: SolverParameters, conditions: Conditions) -> tuple[float, float]:
    """λ1 and λ2 for a model that follows the motion, and so does not depend on its speed."""
    signal, views, timeline, _, is_still = conditions
    tv_weight = flow_tv_weight(signal, views, timeline)
    return _if_still(
        given,
        is_still,
        tv_weight if given.tv_weight is None else given.tv_weight,
        _FLOW_TIME_WEIGHT if given.time_weight is None else given.time_weight,
    )


def _if_still(
    given: SolverParameters, is_still: bool, tv_weight: float, time_weight: float
) -> tuple[float, float]:
    """The weights, shifted from space to time if the sample is still and λ2 was not given."""
    if not is_still or given.time_weight is not None:
        return tv_weight, time_weight
    # The frames can then share all their views, which leaves less for smoothing to do.
    in_space = rounded(_STILL_TV * tv_weight) if given.tv_weight is None else tv_weight
    return in_space, rounded(_STILL_TIME * time_weight)


def flow_tv_weight(signal: Signal, views: int, timeline: Timeline) -> float:
    """λ1 along the motion, where the speed leaves nothing to blur away."""
    # Smoothing costs contrast at every edge, so a sample that is full of them bears less.
    bearable = max(signal.noise_to_gradient, _FLOW_FLOOR) ** 0.4
    return rounded(_FLOW_TV * bearable * signal.misfit * math.sqrt(views / timeline.size))


def _time_weight(signal: Signal) -> float:
    """λ2: the faster details move, the less a change in time should cost."""
    return rounded(1 / (0.7 + 0.45 * signal.speed))


def _tv_weight(
    signal: Signal, time_weight: float, views: int, timeline: Timeline, slices: int
) -> float:
    """λ1: just enough to hold down what noise and misfit back-project into one frame."""
    # Without noise, or after phase retrieval, pixels and frames still fit the sample only so well.
    misfit = max(signal.noise, signal.slope * (0.3 + 0.15 * signal.speed))
    # Each further axis of the gradient takes its share of the smoothing.
    # Less weight on time than it could bear is no reason for more on space: frames that see under a
    # half-turn are the first to lose their detail.
    time_weight = max(time_weight, _time_weight(signal))
    time_scale = time_weight / timeline.interval if timeline.size > 1 else 0
    axes = 1 + (slices > 1) + 0.75 * time_scale**2
    # Few views leave less to average, and detail is then worth more than smoothness.
    sparsity = min(1, views / (timeline.stop - timeline.start) / 128)
    return rounded(1.4 * misfit * math.sqrt(views / timeline.size * sparsity / axes))


def rounded(weight: float) -> float:
    """To three figures, which is more than matters and can be typed back in."""
    return float(f"{weight:.3g}")
