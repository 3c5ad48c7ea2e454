"""Everything that is decided once for a whole job, before any of it is solved."""
