"""Parameters that say how to clean the projections."""

from typing import Annotated, Literal

from rectv_core.parameters.base import NUMERIC, Model


class CorrectionParameters(Model):
    binning: Annotated[Literal[1, 2, 4, 8], NUMERIC] = 1
    """Detector pixels averaged along each side of a voxel."""
