"""What a few images show of the light: wrong flats and darks, the beam monitor, blocked rays."""
