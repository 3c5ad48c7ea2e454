"""For every layer: array types, errors, whole-or-nothing files, resources, progress and signals."""
