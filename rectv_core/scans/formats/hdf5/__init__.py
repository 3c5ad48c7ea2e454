"""HDF5 files: a module for each facility's layout, among which `layouts` chooses."""
