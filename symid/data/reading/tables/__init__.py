"""Finding the tables, their separators and their headers in a text file or a sheet."""
