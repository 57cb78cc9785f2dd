"""Frequency and impulse responses straight from records."""
