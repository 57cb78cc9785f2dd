"""One expression to JAX operations, with its exact gradient."""
