"""Read projections in blocks and correct them."""

import numpy as np

from rectv_core.arrays import Floats, Indices
from rectv_core.corrections.repairs import Repairs
from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.scans.scan import Reference, Scan


def read_sinograms(
    scan: Scan,
    parameters: CorrectionParameters,
    views: Indices,
    rows: range,
    center: float | None = None,
) -> tuple[Floats, Repairs]:
    """Finite line integrals (binned row, view, binned column), and what was repaired."""
    band, b = slice(rows.start, rows.stop), parameters.binning

    def mean(references: tuple[Reference, ...]) -> Floats:
        sets = [r.images.read(np.arange(r.images.shape[0]), band).mean(0) for r in references]
        return np.mean(sets, 0, np.float32) if sets else np.zeros(1, np.float32)

    data = scan.projections.read(views, band).astype(np.float32)
    with np.errstate(all="ignore"):
        if scan.values == "counts":
            data = (data - mean(scan.darks)) / (mean(scan.flats) - mean(scan.darks))
        if scan.values != "attenuation":
            data = -np.log(data)
    broken = ~np.isfinite(data)
    data[broken] = 0
    columns = data.shape[2] // b
    bins = data[..., : columns * b].reshape(len(views), -1, b, columns, b).mean((2, 4))
    return np.ascontiguousarray(bins.swapaxes(0, 1)), Repairs(data.size, int(broken.sum()))


def working_bytes(scan: Scan, parameters: CorrectionParameters, views: int, rows: int) -> int:
    """An upper bound on the memory that `read_sinograms` needs beyond its output."""
    return 20 * views * rows * scan.projections.shape[2]
