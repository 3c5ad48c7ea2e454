"""`rectv watch`: finding the scans in a folder, and submitting each once."""
