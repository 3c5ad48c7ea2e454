"""The velocity field in a result: `/entry/motion`."""

from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.parameters import Parameters

GROUP = "entry/motion"
AXES = {
    "half_turn": "half-turns since the first projection",
    "row": "unbinned detector row",
    "y": "unbinned pixels from the rotation axis",
    "x": "unbinned pixels from the rotation axis",
}


@dataclass(frozen=True)
class MotionGrid:
    """The coordinates of the nodes, in the units of `AXES`."""

    half_turn: Floats
    row: Floats
    y: Floats
    x: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(getattr(self, name)) for name in AXES)


@dataclass(frozen=True)
class MotionArrays:
    """Arrays or datasets, which take a plane of nodes at a time."""

    velocity: Any  # (time, row, y, x, 3)
    trust: Any  # (time, row, y, x)

    @classmethod
    def in_memory(cls, grid: MotionGrid) -> "MotionArrays":
        return cls(np.zeros((*grid.shape, 3), np.float32), np.zeros(grid.shape, np.float32))

    def __setitem__(self, place: tuple[int, int], nodes: Floats) -> None:
        """`nodes` are (y, x, 4): the velocity, and then the trust."""
        self.velocity[place], self.trust[place] = nodes[..., :3], nodes[..., 3]


def new_motion(file: h5py.File, grid: MotionGrid, parameters: Parameters) -> MotionArrays:
    """Lay the group out in a new result."""
    group = file.create_group(GROUP)
    group.attrs.update(NX_class="NXdata", signal="velocity", axes=[*AXES, "."])
    velocity = group.create_dataset("velocity", (*grid.shape, 3), np.float32)
    velocity.attrs.update(long_name="velocity along row, y and x", units="pixel/half_turn")
    trust = group.create_dataset("trust", grid.shape, np.float32)
    trust.attrs["long_name"] = "from 0 to 1; above 0.5 the velocity was measured there"
    for dimension, (name, meaning) in enumerate(AXES.items()):
        group.create_dataset(name, data=getattr(grid, name)).attrs["long_name"] = meaning
        group.attrs[f"{name}_indices"] = dimension
    seconds, pixel = parameters.half_turn_seconds, parameters.pixel_size_um
    if seconds:
        group.create_dataset("time", data=grid.half_turn * seconds).attrs["units"] = "s"
        group.attrs["time_indices"] = 0
    for dimension, name in enumerate(("row", "y", "x"), 1):
        group[name].attrs["units"] = "pixel"
        if pixel:
            in_um = group.create_dataset(f"{name}_um", data=getattr(grid, name) * pixel)
            in_um.attrs["units"], group.attrs[f"{name}_um_indices"] = "um", dimension
    velocity.attrs["physical_scale"], velocity.attrs["physical_units"] = physical_scale(parameters)
    return MotionArrays(velocity, trust)


def physical_scale(parameters: Parameters) -> tuple[float, str]:
    """The factor from pixels a half-turn to whichever physical units are known, and their name."""
    seconds, pixel = parameters.half_turn_seconds, parameters.pixel_size_um
    units = f"{'um' if pixel else 'pixel'}/{'s' if seconds else 'half_turn'}"
    return (pixel or 1) / (seconds or 1), units
