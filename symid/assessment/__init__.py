"""A method finds a model, and this package judges it: validation, doubts, remedies and the grade."""
