"""Finding the scan that a request names, and looking into it."""
