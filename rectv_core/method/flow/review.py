"""Taking back motion that explains little.

Some field can always be found that shrinks a difference, even where a thing has simply appeared.
True motion takes away most of it. Where the field does not, it is filled in from the nodes around,
which in a still sample are at rest.
"""

from dataclasses import replace

import numpy as np

from rectv_core.method.device import Device, DeviceArray
from rectv_core.method.flow.field import TIE, Flow, nodes_in_disc
from rectv_core.method.flow.moments import Meter, smoothed
from rectv_core.method.projection.gridding import Grid

_BLUR, _JUDGED_NODES, _FILLED_NODES = 0.7, 2.0, 4.0
_KEPT, _DROPPED = 0.35, 0.55  # shares of the mismatch at rest that are left along the field


def review(device: Device, frames: DeviceArray, flow: Flow) -> Flow:
    fields = flow.nodes[:, :TIE]
    meter = Meter(device, frames, 1, _BLUR, fields[(flow.intervals - 1) // 2])
    along, at_rest, detail = (np.empty_like(flow.trust) for _ in range(3))
    for interval, field in enumerate(fields):
        moments = meter.moments(interval, field)
        along[interval], detail[interval] = moments.mismatch, moments.detail
        at_rest[interval] = meter.moments(interval, 0 * field).fading(1)[1]
    noise = np.median(along[..., nodes_in_disc(Grid(frames.shape[2]))])
    nodes = flow.nodes.copy()
    for interval, field in enumerate(nodes[:, :TIE]):
        left, whole = smoothed(np.array([along[interval], at_rest[interval]]), _JUDGED_NODES)
        kept = np.clip((_DROPPED - (left - noise) / (whole + 1e-6)) / (_DROPPED - _KEPT), 0, 1)
        if kept.min() < 1:
            weight = kept**2 * detail[interval]
            sums = smoothed(np.concatenate([weight * field, weight[None]]), _FILLED_NODES)
            field += (1 - kept) * (sums[:3] / (sums[3] + 0.02) - field)
    return replace(flow, nodes=nodes)
