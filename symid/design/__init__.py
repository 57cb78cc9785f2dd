"""Choosing the input of the next experiment. Knows nothing of printing."""
