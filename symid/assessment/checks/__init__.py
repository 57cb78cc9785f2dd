"""Checks for the errors that a wider interval cannot cure, because they are a bias."""
