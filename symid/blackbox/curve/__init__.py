"""`symid.curve`: static curves."""
