"""Files out: the result file, and the planes, previews and exports that are made of it."""
