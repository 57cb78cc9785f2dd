"""Nonlinear models from data alone: difference equations, blocks and networks."""
