"""What all routes have in common: middleware, errors as problems, and kinds of response."""
