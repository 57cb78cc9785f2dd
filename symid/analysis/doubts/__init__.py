"""Reasons not to believe the intervals: errors that a wider interval cannot cure, because they are a bias."""
