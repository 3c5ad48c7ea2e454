"""The Python client of the service. It loads neither NumPy nor the solver."""
