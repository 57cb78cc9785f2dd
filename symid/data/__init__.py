"""Files and frames to an immutable record, and input signals. Knows nothing of models or JAX."""
