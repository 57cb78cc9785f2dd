"""What to do about unidentifiable unknowns: combinations to report, and signals to measure."""
