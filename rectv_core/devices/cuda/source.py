"""The CUDA source of the kernels, and the compiler's options, which carry Python's constants."""

from importlib.resources import files

from rectv_core.devices.cuda.flow.source import FLOW_CONSTANTS, FLOW_FILES
from rectv_core.devices.cuda.layout import ANGLE_BINS, CENTER_THREADS, FREQUENCIES_PER_THREAD, PACK
from rectv_core.numerics.device import DUAL_UNIT, GRADIENT_COMPONENTS
from rectv_core.numerics.flow.field import SPACING
from rectv_core.numerics.projection.gridding import CELL_BITS, LANES, PHASE_BITS, TAPS

_FILES = (
    "common.cuh",
    "gridding.cu",
    "mixing.cu",
    "primal_dual.cu",
    "spectra.cu",
    "output.cu",
    *FLOW_FILES,
)
_CONSTANTS = FLOW_CONSTANTS | {
    "LANES": LANES,
    "TAPS": TAPS,
    "CELL_BITS": CELL_BITS,
    "PHASE_BITS": PHASE_BITS,
    "SPACING": SPACING,
    "DUAL_UNIT": DUAL_UNIT,
    "GRADIENT_COMPONENTS": GRADIENT_COMPONENTS,
    "CENTER_THREADS": CENTER_THREADS,
    "ANGLE_BINS": ANGLE_BINS,
    "FREQUENCIES_PER_THREAD": FREQUENCIES_PER_THREAD,
    "PACK": PACK,
}

OPTIONS = ("--std=c++17", *(f"-D{name}={value}" for name, value in _CONSTANTS.items()))


def read_header() -> str:
    """The text of common.cuh, which must come before any kernel."""
    return (files("rectv_core.devices.cuda") / _FILES[0]).read_text("utf-8")


def read_source() -> str:
    """All files as one text: CuPy's cache on disk would not notice a change in an included one."""
    folder = files("rectv_core.devices.cuda")
    texts = {name: (folder / name).read_text("utf-8") for name in _FILES}
    return "".join(f'#line 1 "{name}"\n{text}' for name, text in texts.items())
