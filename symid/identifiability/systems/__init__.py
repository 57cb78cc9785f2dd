"""A model in the smooth form that the tests need, and the exact arithmetic that they share."""
