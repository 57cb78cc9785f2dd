"""Signals that arrive apart, each at its own times."""
