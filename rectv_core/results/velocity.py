"""Reading a result's velocity field, in physical units where those are known."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.common.errors import RectvError
from rectv_core.results.boxes import Box
from rectv_core.results.motion import AXES, GROUP, MotionGrid
from rectv_core.results.source import Source, open_result

CHANNELS = "velocity_row", "velocity_y", "velocity_x", "trust"
TRUSTED = 0.5

_ROUNDING = 1e-4  # of a coordinate that is meant to lie on a node


class NoVelocityError(RectvError):
    pass


@dataclass(frozen=True)
class Velocity:
    """The nodes that surround the box of a `source`."""

    source: Source
    nodes: Box
    grid: MotionGrid
    scale: float  # from unbinned pixels a half-turn to `units`
    units: str

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.nodes.shape

    @property
    def times(self) -> Floats:
        """Of the nodes: in seconds if those are known, else in half-turns."""
        if not self.source.half_turn_seconds:
            return self.grid.half_turn
        with open_result(self.source.path) as file:
            return file[GROUP]["time"][self.nodes.slices[0]]

    @property
    def provenance(self) -> dict[str, Any]:
        coordinates = {name: getattr(self.grid, name).tolist() for name in AXES}
        return {"channels": CHANNELS, "units": self.units, "trusted_above": TRUSTED} | coordinates

    def planes(self) -> Iterator[Floats]:
        """Each row of nodes at each time in turn, as (channel, y, x)."""
        with open_result(self.source.path) as file:
            group = file[GROUP]
            for time, row in np.ndindex(self.shape[:2]):
                place = self.nodes.frames[time], self.nodes.z[row], *self.nodes.slices[2:]
                yield np.moveaxis(self.read(group, place), -1, 0)

    def read(self, group: h5py.Group, place: tuple[Any, ...]) -> Floats:
        """With the `CHANNELS` along the last axis."""
        channels = [self.scale * group["velocity"][place], group["trust"][place][..., None]]
        return np.concatenate(channels, axis=-1, dtype="<f4")


def find_velocity(source: Source) -> Velocity | None:
    with open_result(source.path) as file:
        if GROUP not in file:
            return None
        group = file[GROUP]
        axes = [group[name][()].astype(float) for name in AXES]
        nodes = Box(*map(_surrounding, axes, (source.half_turn, source.row, source.y, source.x)))
        if source.shape[0] == len(file["entry/data/half_turn"]):  # also before the first frame
            nodes = nodes._replace(frames=range(len(axes[0])))
        grid = MotionGrid(*(axis[span] for axis, span in zip(axes, nodes.slices, strict=True)))
        attributes = group["velocity"].attrs
        return Velocity(
            source, nodes, grid, float(attributes["physical_scale"]), attributes["physical_units"]
        )


def read_velocity(source: Source) -> Velocity:
    if velocity := find_velocity(source):
        return velocity
    raise NoVelocityError(
        "This result has no velocity field. Reconstruct the scan with `method` flow to get one."
    )


def among(nodes: Floats, coordinates: Floats) -> Floats:
    """Coordinates as fractional indices of the nodes, which may rise or fall."""
    order = np.argsort(nodes)
    return np.interp(coordinates, nodes[order], order)


def _surrounding(nodes: Floats, coordinates: Floats) -> range:
    first, last = among(nodes, coordinates[[0, -1]])
    return range(int(first + _ROUNDING), int(np.ceil(last - _ROUNDING)) + 1)
