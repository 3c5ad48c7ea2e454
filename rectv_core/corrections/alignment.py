"""Standing the rotation axis upright, and holding it still.

A projection is turned about the detector's middle and shifted along its rows, in two cubic passes.
"""

import math
from dataclasses import dataclass

import numpy as np

from rectv_core.common.arrays import Floats, Indices
from rectv_core.method.flow.field import hats
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.scan import Scan


@dataclass(frozen=True)
class Alignment:
    scan: Scan
    tilt: float  # radians, by which the axis leans towards higher columns in higher rows
    drift: tuple[float, ...]  # the axis's offset in columns, at even times over the scan

    @classmethod
    def of(cls, scan: Scan, parameters: CorrectionParameters) -> "Alignment | None":
        tilt, drift = math.radians(parameters.axis_tilt or 0), parameters.axis_drift or ()
        return cls(scan, tilt, drift) if tilt or drift else None

    @property
    def row_reach(self) -> int:
        """No value comes from further away."""
        _, height, columns = self.scan.projections.shape
        slant = columns * abs(math.tan(self.tilt)) + height * (1 / math.cos(self.tilt) - 1)
        return math.ceil(slant / 2) + 2 if self.tilt else 0

    def axis_columns(self, center: float, rows: slice) -> Floats:
        """Where the axis crosses each of the detector's `rows`, on average."""
        return center + self._from_middle(rows) * math.tan(self.tilt)

    def apply(self, data: Floats, views: Indices, top: int, keep: slice) -> Floats:
        """The rows `keep` of projections (view, row, column) that begin at the row `top`."""
        _, height, width = self.scan.projections.shape
        down = self._from_middle(slice(top + keep.start, top + keep.stop))[:, None]
        across, cos, sin = (
            np.arange(width) - (width - 1) / 2,
            math.cos(self.tilt),
            math.sin(self.tilt),
        )
        if self.tilt:
            data = _cubic(
                data, ((down - across * sin) / cos + (height - 1) / 2 - top)[None], axis=1
            )
        else:
            data = data[:, keep]
        columns = (across * cos + (down * sin if self.tilt else 0) + (width - 1) / 2).reshape(
            1, -1, width
        )
        if self.drift:
            offsets = drift_weights(len(self.drift), shares_of_time(self.scan, views)) @ self.drift
            columns = columns + offsets[:, None, None]
        return _cubic(data, columns, axis=2)

    def _from_middle(self, rows: slice) -> Floats:
        return np.arange(rows.start, rows.stop) - (self.scan.projections.shape[1] - 1) / 2


def shares_of_time(scan: Scan, views: Indices) -> Floats:
    """From 0 at the scan's first view to 1 at its last."""
    readings = scan.acquisition.readings
    return (readings[views] - readings[0]) / (readings[-1] - readings[0])


def drift_weights(knots: int, shares: Floats) -> Floats:
    """The matrix (share, knot) that takes a drift to its value at each share of the time."""
    return hats(np.linspace(0, 1, knots), shares)


def _cubic(data: Floats, places: Floats, axis: int) -> Floats:
    """The Catmull-Rom spline along an axis, level beyond its ends."""
    whole = np.floor(places).astype(int)
    t = (places - whole).astype(np.float32)
    a, b, c, d = (
        np.take_along_axis(data, np.clip(whole + step, 0, data.shape[axis] - 1), axis)
        for step in range(-1, 3)
    )
    return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))
