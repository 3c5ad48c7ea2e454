"""Find the rotation axis."""

from dataclasses import dataclass

import numpy as np

from rectv_core.arrays import Indices
from rectv_core.corrections import read_sinograms
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.scan import Scan


@dataclass(frozen=True)
class Center:
    column: float  # unbinned and 0-based
    warning: str | None = None


def find_center(
    scan: Scan, parameters: CorrectionParameters, views: Indices, rows: range
) -> Center:
    """The detector column of the rotation axis."""
    row = rows[len(rows) // 2]
    sinogram = read_sinograms(scan, CorrectionParameters(), views, range(row, row + 1))[0][0]
    centroid = sinogram @ np.arange(sinogram.shape[1]) / sinogram.sum(1)
    angles = scan.angles[views]
    model = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)
    return Center(float(np.linalg.lstsq(model, centroid)[0][0]))
