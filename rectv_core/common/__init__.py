"""What every layer uses: array types, errors, whole-or-nothing files, resources and progress."""
