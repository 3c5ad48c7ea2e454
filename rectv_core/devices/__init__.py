"""Where the solver runs. Importing this package loads neither Numba nor CuPy."""
