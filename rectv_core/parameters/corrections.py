"""Parameters that say how to clean the projections."""

from typing import Annotated, Literal

from pydantic import Field

from rectv_core.parameters.base import NUMERIC, Model

Stripes = Literal["auto", "strong", "off"]


class Paganin(Model):
    """Single-distance phase retrieval for a sample of one material."""

    energy_kev: Annotated[float, Field(ge=0.1, le=1000), NUMERIC]
    """Photon energy, in keV."""

    distance_mm: Annotated[float, Field(gt=0, le=1e6), NUMERIC]
    """From the sample to the detector, in millimetres."""

    delta_beta: Annotated[float, Field(gt=0, le=1e6), NUMERIC]
    """δ/β, the ratio of the material's refraction to its absorption. Larger is smoother."""


class CorrectionParameters(Model):
    binning: Annotated[Literal[1, 2, 4, 8], NUMERIC] = 1
    """Detector pixels averaged along each side of a voxel."""

    zingers: bool = True
    """Remove bright specks that stray X-rays leave in single projections."""

    stripes: Stripes = "auto"
    """Remove the detector's stripes, which become rings. `auto` acts only on clear evidence;
    `strong` also takes wider and fainter ones, and may soften rings that are in the sample."""

    paganin: Paganin | None = None
    """Phase retrieval, which needs the pixel size. None is done when absent."""
