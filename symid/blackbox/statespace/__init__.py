"""Linear state-space models from data alone."""
