"""Parameters of the reference: a scan of the same sample from before the experiment."""

import os
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field

from rectv_core.parameters.base import NUMERIC, StrictModel
from rectv_core.parameters.corrections import MOST_TILT, Offsets
from rectv_core.parameters.source import Name

Pixels = Annotated[float, Field(ge=-1e4, le=1e4), NUMERIC]


def _as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


class ReferencePose(StrictModel):
    """How the sample lies in the scan, against the reference: it was turned, and then shifted."""

    turn: Annotated[float, Field(ge=-360, le=360), NUMERIC] = 0
    """Degrees about the rotation axis, from x towards y."""

    row: Pixels = 0
    """Unbinned pixels along the axis: a row of the scan, less that of the same material in the
    reference."""

    y: Pixels = 0
    """Unbinned pixels along y, which points up in a slice."""

    x: Pixels = 0
    """Unbinned pixels along x."""

    scale: Annotated[float, Field(ge=0.1, le=10), NUMERIC] = 1
    """The scan's attenuation over the reference's."""

    center: Annotated[float, NUMERIC] | None = None
    """The reference's own `center`. Found when absent."""

    axis_tilt: Annotated[float, Field(ge=-MOST_TILT, le=MOST_TILT), NUMERIC] | None = None
    """The reference's own `axis_tilt`. Found when absent."""

    axis_drift: Offsets | None = None
    """The reference's own `axis_drift`. Found when absent."""


class ReferenceParameters(StrictModel):
    reference: Annotated[Name, BeforeValidator(_as_text)] | None = None
    """A scan of the same sample from before the experiment, such as a slow, dry one, named as the
    scan is. `tv` and `fbp` then solve only for the difference from it. `flow` does not use it."""

    reference_pose: ReferencePose | None = None
    """How the sample has shifted and turned since the `reference`. Fitted when absent."""

    def without_reference(self) -> Self:
        return self.model_copy(update={"reference": None, "reference_pose": None})
