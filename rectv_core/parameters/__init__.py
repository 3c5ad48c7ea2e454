"""The one model of parameters behind the API, the command line and the library."""

from rectv_core.parameters.corrections import CorrectionParameters
from rectv_core.parameters.solver import SolverParameters
from rectv_core.parameters.source import SourceParameters


class Parameters(SourceParameters, CorrectionParameters, SolverParameters):
    """How to read, correct and reconstruct a scan. Every field is optional."""
