"""What every method reports: estimates, scores and their description. Knows nothing of any method."""
