"""From model text to one immutable symbolic `Model`. Knows nothing of JAX or of data."""
