"""Features: pointwise functions of a jet."""
