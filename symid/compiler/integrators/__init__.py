"""The ways to cross a segment, and the one loop that joins them into a program."""
