"""4D tomographic reconstruction of samples that move while they are scanned."""
