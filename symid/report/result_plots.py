"""The main plot of any method's result."""

import importlib

from matplotlib.figure import Figure

from symid.assessment.result import Assessed


def overview(result: Assessed) -> Figure:
    """Return the plot that `--plot` writes. Only its own module is imported, since some of the others load JAX."""
    module, _, function = result._plot.partition(".")
    figure: Figure = getattr(importlib.import_module(f"symid.report.{module}"), function)(result)
    return figure
