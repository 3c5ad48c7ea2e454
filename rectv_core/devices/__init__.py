"""Where the method runs: the kernels of each device, and where a slab's arrays are kept.

Numba and CuPy load only when a device is selected.
"""
