"""Residuals, optimisers and starts. Knows nothing of files or printing."""
