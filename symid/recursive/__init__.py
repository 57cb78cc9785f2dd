"""Estimators that follow parameters sample by sample. docs/tracking.md is the manual."""

from symid.recursive.excitation import ExcitationWindow
from symid.recursive.laws.gradient import Gradient, IntegralGradient
from symid.recursive.laws.least_squares import LDDIF, RLS, LeastSquares
from symid.recursive.structures.polynomials import ARX
from symid.recursive.structures.structure import Regression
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
