"""The bonds between neighbouring nodes. They are reweighted so that they give way under strain:
the field may slip at a fault, and jump at a jerk.
"""

from types import EllipsisType

import numpy as np
from scipy.ndimage import uniform_filter

from rectv_core.common.arrays import Floats
from rectv_core.method.flow.moments import smoothed

_SLIP = 0.07  # voxels between neighbours, from which a bond in space gives
_JUMP, _JUMP_SHARE = 0.12, 0.08  # likewise in time, and the share of the speed that adds to it
_SHARED_JUMP, _SLIGHTEST = 0.065, 0.02  # of the slab's fastest motion; and in voxels, at the least
_STRAIN_NODES, _FAULT = 13, 0.4  # the window of the usual step, and a step too long to count in it
_JUMP_NODES = 3

_Index = tuple[EllipsisType | slice, ...]


def bond_in_space(field: Floats, stiffness: float, bonds: Floats, pull: Floats | None) -> None:
    """Write each node's bond with the next along each axis.

    A plain bond resists rotation and stretching too, and so slows them down. Given the `pull` of
    the equations to add to, it resists only the departure from the step that is usual around it.
    """
    for axis, bond in enumerate(bonds):
        if bond.shape[axis] == 1:
            continue
        rest = (slice(None),) * (2 - axis)
        first: _Index = (..., slice(-1), *rest)
        second: _Index = (..., slice(1, None), *rest)
        step = field[second] - field[first]
        usual = 0 if pull is None else _usual(step)
        bond[first] = stiffness * giving(squared(step - usual), _SLIP)
        if pull is not None:
            usual = usual * bond[first]
            pull[first] -= usual
            pull[second] += usual


def bond_in_time(
    field: Floats, later: Floats, stiffness: float, breaking: float, slight: float
) -> Floats:
    """With `breaking` at 1, a bond still pulls across a jerk, and draws it into the rest around.

    It gives at a `slight` jump if the nodes around share that, as neither noise nor swelling does.
    """
    change = later - field
    squares = np.array([squared(change), squared(later + field) / 4])
    jump, speed = smoothed(squares, _JUMP_NODES)
    shared, steady = squared(smoothed(change, _JUMP_NODES)), _JUMP_SHARE**2 * speed
    strain = np.maximum(jump / (_JUMP**2 + steady), shared / (slight**2 + steady))
    return stiffness / (1 + strain / breaking) ** breaking


def slight_jump(fields: Floats) -> float:
    """It follows the fastest motion, or a small jerk would stay spread over the whole scan."""
    fastest = np.sqrt(max(np.percentile(squared(field), 95) for field in fields))
    return float(np.clip(_SHARED_JUMP * fastest, _SLIGHTEST, _JUMP))


def giving(square: Floats, scale: float) -> Floats:
    """The weight that makes a square grow only as its root beyond `scale`."""
    return 1 / np.sqrt(1 + square / scale**2)


def squared(vectors: Floats) -> Floats:
    return np.einsum("i...,i...->...", vectors, vectors)


def _usual(step: Floats) -> Floats:
    weight = 1 / (1 + squared(step) / _FAULT**2)
    axes = [axis for axis in (-3, -2, -1) if step.shape[axis] > 1]
    sums = uniform_filter(np.concatenate([step * weight, weight[None]]), _STRAIN_NODES, axes=axes)
    return sums[:3] / np.maximum(sums[3], 1e-3)
