"""Sweeps and input design. Knows nothing of printing."""
