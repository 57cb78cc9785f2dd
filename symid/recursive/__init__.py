"""Estimators that follow parameters sample by sample. docs/tracking.md is the manual."""

from symid.recursive.excitation import ExcitationWindow
from symid.recursive.gradient import Gradient, IntegralGradient
from symid.recursive.least_squares import LDDIF, RLS, LeastSquares
from symid.recursive.polynomials import ARX
from symid.recursive.structure import Regression
from symid.recursive.tracker import Tracker

__all__ = [
    "ARX",
    "LDDIF",
    "RLS",
    "ExcitationWindow",
    "Gradient",
    "IntegralGradient",
    "LeastSquares",
    "Regression",
    "Tracker",
]
