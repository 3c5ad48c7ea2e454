"""The flow's CUDA files and their constants, for `cuda.source`. It needs no CuPy to import."""

from rectv_core.numerics.flow.kernels import AT_REST_PRIOR, MOMENTS, NEIGHBOUR_WEIGHTS, RIGHT_SIDE

# Bits of a float that each pass of a quantile's radix selection settles. Three passes must cover 31
# bits, and more would only enlarge the histograms.
DIGIT_BITS = 11
# Warps of small slabs are made several at a time, up to this many voxels in all. More need fewer
# launches, and more memory for the frames between passes.
VOXELS_AT_ONCE = 2**23

FLOW_FILES = (
    "flow/lines.cu",
    "flow/passes.cu",
    "flow/warping.cu",
    "flow/registration.cu",
    "flow/arrays.cu",
)
FLOW_CONSTANTS = {
    "MOMENTS": MOMENTS,
    "RIGHT_SIDE": RIGHT_SIDE,
    "NEIGHBOUR_WEIGHTS": NEIGHBOUR_WEIGHTS,
    "AT_REST_PRIOR": AT_REST_PRIOR,
    "DIGIT_BITS": DIGIT_BITS,
}
