"""Which unknowns of a model can be identified from perfect data. Nothing here knows of data or of JAX."""
