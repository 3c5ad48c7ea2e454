"""The CUDA device: cuFFT and the kernels in this folder, through CuPy.

Importing this package does not load CuPy; importing `device` does.
"""
