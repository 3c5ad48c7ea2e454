"""Keeping the iteration sound with weights that are far beyond what the noise calls for.

The usual step sizes let a dual reach its bound, the weight, within a few iterations. A much larger
bound is not reached, and the volume then swings about the solution instead of settling. In fixed
point the dual's step may even round to 0. A shorter primal step, and so a longer dual one, mends
both. Weights are measured in units of `Model.usual_weight`.
"""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # a model's flow needs `Device`, which needs the step sizes
    from rectv_core.numerics.slab import Model

# The pull of the duals at their bounds, λ1 ‖∇‖ + λ3 ‖∇ₛD‖, that the usual step sizes suit; and
# that from which they are changed. The gap is wide because blurred noise is underestimated.
_USUAL_PULL, _LARGE_PULL = 3, 100
# Space and time share a dual step. So a much smaller pull is large too, if λ2 is beyond any that
# a formula gives, and so is the time scale.
_LARGE_TIME_WEIGHT, _LARGE_TIME_SCALE, _LARGE_PULL_IN_TIME = 8, 12, 6
# Once the time scale and its product with λ1 both reach this, the key frames are practically the
# same. More would change nothing but to stall the smoothing in space.
_MOST_TIME_SCALE = 32
FEWEST_ITERATIONS = 100  # smoothing spreads by about a voxel in each, and has far to go


def effective_time_scale(model: "Model") -> float:
    """The model's time scale, up to the most that has an effect."""
    if not (model.usual_weight and model.tv_weight and _is_large_in_time(model)):
        return model.time_scale
    return min(model.time_scale, _MOST_TIME_SCALE * max(1, model.usual_weight / model.tv_weight))


def step_factor(model: "Model") -> float:
    """The factor on τ, which is below 1 only if the weights are large."""
    if not model.usual_weight:
        return 1
    time_scale = effective_time_scale(model)
    pull = model.tv_weight * math.sqrt(8 + 4 * time_scale**2) + model.change_weight * math.sqrt(32)
    limit = _LARGE_PULL_IN_TIME if _is_large_in_time(model) else _LARGE_PULL
    return _USUAL_PULL * model.usual_weight / pull if pull > limit * model.usual_weight else 1


def _is_large_in_time(model: "Model") -> bool:
    return model.time_scale > max(_LARGE_TIME_SCALE, _LARGE_TIME_WEIGHT / model.interval)
