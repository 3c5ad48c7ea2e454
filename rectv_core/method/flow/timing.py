"""When, within an interval, the sample made its move.

A jerk may be over in a fraction of an interval. Each view says whether the sample was ahead of the
model or behind it, since its residual then looks like the view's own rate of change.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rectv_core.common.arrays import Floats
from rectv_core.method.flow.field import Flow

_SMOOTHING = 0.15  # of an interval
_DAMPING = 0.5  # times a view's usual misfit
_DOUBTFUL = 0.025  # a lead this small is as likely an error of the frames
_FURTHEST = 0.5  # intervals ahead or behind
# Half-turns from the scan's ends, where frames lack directions and their ghosts pass for a lead.
_NEAR_AN_END = 1, 1.5


def retime(
    flow: Flow, rows: Iterable[tuple[Floats, Floats]], ramp: Floats, duration: float
) -> Flow:
    """One damped Gauss-Newton step, from the residual and the rates (view, entry) of some rows."""
    # The ramp gives edges their due, but the finest detail is mostly noise.
    weight = ramp * np.exp(-(np.linspace(0, 0.5, len(ramp)) ** 2))
    misfit, overlap, power = sum(
        np.array([residual**2, residual * rates, rates**2]) @ weight for residual, rates in rows
    )  # type: ignore[misc]
    width = _SMOOTHING * len(flow.clock) / flow.intervals
    pull, stiffness = gaussian_filter1d(
        [(flow.places - flow.clock) * power - overlap, power], width, mode="nearest"
    )
    lead = pull / (stiffness + _DAMPING * np.median(misfit) + 1e-30)
    lead *= lead**2 / (lead**2 + _DOUBTFUL**2)
    from_ends = np.minimum(flow.clock, flow.intervals - flow.clock) * duration / flow.intervals
    lead *= np.interp(from_ends, _NEAR_AN_END, (0, 1))
    places = np.clip(flow.clock + np.clip(lead, -_FURTHEST, _FURTHEST), 0, flow.intervals)
    return replace(flow, places=places)
