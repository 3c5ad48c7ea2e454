"""Numbers from a result, at a cost that follows the region asked for and not the file."""
