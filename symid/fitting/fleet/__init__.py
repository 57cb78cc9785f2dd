"""Separate fits of one model to many records."""
