"""The time-dependent Radon transform, by Fourier gridding."""
