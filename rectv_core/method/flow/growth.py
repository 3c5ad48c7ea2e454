"""Carrying the field from where it matches to where it does not.

Fast material is easily taken for its neighbour, and no small step leads out of that. But it moves
much as the material around it does, so the field can grow outwards from what is sure.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rectv_core.common.arrays import Floats
from rectv_core.method.flow.field import TIE, Flow
from rectv_core.method.flow.moments import filled_in

_BEST, _SURE = 10, 2  # a percentile of the nodes' doubt, and how many times that is still sure
_NEAR_NODES, _NEAR_INTERVALS = 3, 1  # σ of the windows


def regrown(flow: Flow) -> Flow:
    """Nodes in doubt take the affine motion of the sure ones, and what those nearby add to it."""
    doubt = np.sqrt(1 / (flow.trust + 1e-9) - 1 + 1e-6)  # the square of a shift, in voxels
    sure = 1 / (1 + (doubt / (_SURE * np.percentile(doubt, _BEST))) ** 4)
    nodes = flow.nodes.copy()
    fields = nodes[:, :TIE]
    for field, weight, affine in zip(fields, sure, _affine(fields, sure**2), strict=True):
        field += (1 - weight) * (affine + filled_in(field - affine, weight, _NEAR_NODES) - field)
    return replace(flow, nodes=nodes)


def _affine(fields: Floats, weights: Floats) -> Floats:
    """The least-squares fit in each interval. One with little weight follows those beside it."""
    places = np.indices(weights.shape[1:], np.float32).reshape(3, -1)
    terms = np.vstack([np.ones_like(places[0]), places - places.mean(axis=1, keepdims=True)])
    weighted = weights.reshape(len(weights), 1, -1) * terms
    normal, given = (
        gaussian_filter1d(weighted @ each, _NEAR_INTERVALS, axis=0, mode="nearest")
        for each in (terms.T, fields.reshape(len(fields), 3, -1).swapaxes(1, 2))
    )
    return ((np.linalg.pinv(normal, 1e-6) @ given).swapaxes(1, 2) @ terms).reshape(fields.shape)
