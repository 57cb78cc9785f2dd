"""The expression language: text to sympy and back, and its limits."""
