"""Building, keeping and running compiled programs, and all that is specific to XLA."""
