"""The global test: whether a distant set of values gives the same outputs."""
