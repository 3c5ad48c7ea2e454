"""The REST API. Internal: its routes are the public surface."""
