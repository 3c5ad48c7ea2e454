"""From what the detector wrote to line integrals."""

from rectv_core.corrections.beam import lit_rows
from rectv_core.corrections.repairs import Repairs
from rectv_core.corrections.sinograms import read_sinograms, working_bytes

__all__ = ["Repairs", "lit_rows", "read_sinograms", "working_bytes"]
