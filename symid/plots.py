"""Every plot. Each function returns a matplotlib figure, which `savefig` writes and a notebook shows."""

from symid.report.blackbox_plots import arx_response, static_curve, step_response
from symid.report.data_plots import data
from symid.report.design_plots import design, signal, sweep
from symid.report.fit_plots import (
    bode,
    contours,
    correlations,
    ellipses,
    fit,
    nyquist,
    profiles,
    ranking,
    simulation,
)
from symid.report.fleet_plots import fleet
from symid.report.learnt_plots import learnt, networks
from symid.report.residual_plots import residuals
from symid.report.study_plots import optima
from symid.report.tracking_plots import trajectories

__all__ = [
    "arx_response",
    "bode",
    "contours",
    "correlations",
    "data",
    "design",
    "ellipses",
    "fit",
    "fleet",
    "learnt",
    "networks",
    "nyquist",
    "optima",
    "profiles",
    "ranking",
    "residuals",
    "signal",
    "simulation",
    "static_curve",
    "step_response",
    "sweep",
    "trajectories",
]
