"""From counts to line integrals. `sinograms` applies each correction in turn."""
