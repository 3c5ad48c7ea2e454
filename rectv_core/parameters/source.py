"""Parameters that say how to read a scan."""

from typing import Literal

from rectv_core.parameters.base import Model

Values = Literal["counts", "transmission", "attenuation"]


class SourceParameters(Model):
    values: Values | None = None
    """What the pixels hold; `attenuation` is already −log. Detected when absent, if safe."""
