"""`symid.step`: low-order models with delay from a step test."""
