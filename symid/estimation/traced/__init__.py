"""A whole fit as a pure JAX function of one record, for `jit`, `vmap` and `grad`."""
