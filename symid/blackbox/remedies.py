"""What to do about a fault that only `symid fit` has a cure for."""

_REFIT = "Save the model (--save-model)"

BY_FITTING = {
    "clipped": f"{_REFIT}, give its output that limit as min or max, and use symid fit",
    "coarse": f"{_REFIT}, give its output that step as resolution, and use symid fit",
    "outliers": f"Blank those cells, or {_REFIT.lower()} and use symid fit --loss cauchy",
    "nonlinearity": f"Keep to a smaller range, or {_REFIT.lower()}, add a nonlinear term, and use symid fit",
    "hold": f'{_REFIT}, put hold = "smooth" at its top, and use symid fit',
}
