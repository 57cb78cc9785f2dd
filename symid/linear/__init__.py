"""Linear models: linearisation, frequency response, conversions, and exchange with other libraries."""
