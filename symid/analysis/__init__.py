"""How far a fit can be trusted: sensitivity, uncertainty and validation. Knows nothing of files or printing."""
