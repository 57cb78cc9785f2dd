"""Files to records. `reader.py` picks the format, and each format has a file."""
