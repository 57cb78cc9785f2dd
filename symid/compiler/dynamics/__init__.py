"""A model's equations at given parameter values, on a record cut into segments."""
