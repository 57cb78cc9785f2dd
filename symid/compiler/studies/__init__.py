"""Running a model under its `[conditions]`."""
