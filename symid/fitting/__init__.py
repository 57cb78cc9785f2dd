"""Fitting a model that the user wrote: `fit`, `fit_frequency`, `validate` and `compare`."""
