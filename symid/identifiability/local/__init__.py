"""The local test: whether the unknowns can move a little without changing any output."""
