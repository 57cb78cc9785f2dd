"""How far an optimum can be trusted: sensitivity, uncertainty and residuals. Knows nothing of files or printing."""
