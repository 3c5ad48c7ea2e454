"""Arrays and files: scans, corrections, the projector, the solver and results. Internal."""
