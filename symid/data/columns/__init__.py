"""Cells to named columns of numbers, whatever kind of file they came from."""
