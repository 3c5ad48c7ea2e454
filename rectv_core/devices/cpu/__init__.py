"""The CPU device: Numba kernels and SciPy's FFT, on a pool of threads."""
