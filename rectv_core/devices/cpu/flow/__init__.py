"""The kernels that follow the motion: warps, and the heavy parts of registration."""
