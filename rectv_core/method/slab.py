"""A slab to solve, as arrays."""

from collections.abc import Callable
from dataclasses import dataclass

from rectv_core.common.arrays import Floats
from rectv_core.method.flow.field import Flow
from rectv_core.method.projection.guesses import Guesses
from rectv_core.method.projection.spectra import Geometry


@dataclass(frozen=True)
class Model:
    """What may change in the problem while it is being solved."""

    tv_weight: float  # λ1
    time_scale: float  # λ2 divided by the time between frames
    flow: Flow | None = None


@dataclass(frozen=True)
class SlabProblem:
    geometry: Geometry
    sinograms: Floats  # (row, view, `geometry.columns`)
    weights: Floats  # (view, frame) of the basis
    # What to start from: the filtered back-projection with these weights (view, frame), or the
    # frames that a function gives for each row.
    start: Floats | Callable[[int], Floats]
    model: Model
    guesses: Guesses | None = None
