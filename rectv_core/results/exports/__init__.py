"""A result in the formats of other programs. `formats` lists them."""
