"""Uses of symid whose results are held to those of a release. They run in a copy of that release's folder."""

from functools import cache

import numpy as np

import symid
from symid.recursive import ARX, RLS, ExcitationWindow, Tracker

_TIMING = "--samples 40 --dt 0.5"
COMMANDS = (
    "demo",
    "models",
    "models first_order",
    "check lag.toml",
    "check plant.toml --time-limit 0",
    "data run.csv",
    "fit lag.toml run.csv --validate run.csv --details --profile K --noise y=0.02",
    "simulate lag.toml run.csv --jacobian",
    "validate lag.toml run.csv",
    "compare lag.toml first_order run.csv --validate run.csv",
    "sensitivity lag.toml run.csv",
    "frequency lag.toml response.csv",
    "linearise lag.toml",
    f"signal square {_TIMING}",
    "sweep lag.toml run.csv --vary tau=1,2 --noise y=0.02",
    f"design lag.toml --signal square {_TIMING} --vary frequency=0.1,0.2 --noise y=0.02 --compare run.csv",
    f"design lag.toml --signal free-form {_TIMING} --noise y=0.02",
    f"design lag.toml --signal optimal-multisine {_TIMING} --noise y=0.02",
    "step bump.csv --reference lag.toml",
    "arx run.csv --orders 1,1,1 --validate run.csv",
    "arx run.csv --structure oe --max-order 2 --max-delay 2",
    "curve bump.csv --column x=t --order 2",
    "curve run.csv --column x=y --column y=u --hysteresis",
    "track run.csv --orders 1,1,1",
    "track bump.csv --orders 1,2,1",
    "track lag.toml run.csv",
    "fit lag.toml run.csv bump.csv --each",
    "fit lag.toml run.csv --split 0.7 --bootstrap 40",
    "statespace run.csv --validate run.csv",
    "spectrum run.csv --validate run.csv",
    "nonlinear run.csv run.csv --structure hammerstein --order 1 --budget 1",
    "convert study.toml",
)


@cache
def _fit():
    return symid.fit("lag.toml", "run.csv", validate="run.csv")


@cache
def _step():
    return symid.step("bump.csv")


def _square():
    return symid.Signal("square", samples=40, dt=0.5)


def _tracker():
    return Tracker(ARX(1, 1, 1))


_RESULT = "to_dict _repr_html_"
_LEARNT = f"{_RESULT} outputs validation held_out doubts warnings simulate to_model"
_ERROR_BARS = "value unit stderr stderr_corrected interval status"
# How to get each kind of object, and those of its attributes that the manual names.
OBJECTS = {
    "Model": (lambda: symid.load("lag.toml"), "with_values save to_toml to_dict latex unknowns knowns"),
    "Data": (lambda: symid.read_data("run.csv"), "__getitem__ names window split to_frame"),
    "Signal": (_square, "to_data replace"),
    "check": (lambda: symid.check("lag.toml", time_limit=0), f"{_RESULT} parameters free_directions combinations"),
    "simulate": (lambda: symid.simulate("lag.toml", "run.csv", jacobian=True), f"{_RESULT} outputs jacobian to_frame"),
    "Fit": (
        _fit,
        f"{_RESULT} converged message warnings parameters derived combinations outputs validation names covariance "
        "correlations sse aic bic iterations integrator starts_tried starts_agreed records bands sensitivity accuracy "
        "residual_tests profile cost_at to_frame to_model",
    ),
    "Fit.parameters": (lambda: _fit().parameters["K"], _ERROR_BARS),
    "Fit.outputs": (lambda: _fit().outputs["y"], "rmse fit_percent errn samples"),
    "Fit.records": (lambda: _fit().records[0], "measured simulated operating_point"),
    "Fit.bands": (lambda: _fit().bands()[0], "confidence prediction"),
    "Fit.profile": (lambda: _fit().profile("K"), f"{_RESULT} interval"),
    "Fit.accuracy": (lambda: _fit().accuracy(), f"{_RESULT} errn parameters"),
    "Fit.residual_tests": (lambda: _fit().residual_tests(), _RESULT),
    "validate": (lambda: symid.validate("lag.toml", "run.csv"), f"{_RESULT} outputs refitted residual_tests"),
    "compare": (lambda: symid.compare(["lag.toml", "first_order"], "run.csv"), f"{_RESULT} best fits to_frame"),
    "sensitivity": (lambda: symid.sensitivity("lag.toml", "run.csv"), _RESULT),
    "compile": (
        lambda: symid.compile("lag.toml", "run.csv"),
        "outputs jacobian cost gradient gauss_newton hessian output_names parameter_names",
    ),
    "design_signal": (
        lambda: symid.design_signal("lag.toml", _square(), vary={"frequency": [0.1, 0.2]}),
        f"{_RESULT} signal data best to_frame",
    ),
    "design_free_form": (lambda: symid.design_free_form("lag.toml", samples=40, dt=0.5), f"{_RESULT} data measures"),
    "design_multisine": (lambda: symid.design_multisine("lag.toml", samples=40, dt=0.5), f"{_RESULT} data measures"),
    "linearise": (lambda: symid.linearise("lag.toml"), f"{_RESULT} a b c d delays response poles zeros to_model"),
    "fit_frequency": (lambda: symid.fit_frequency("lag.toml", "response.csv"), f"{_RESULT} parameters to_model"),
    "step": (_step, f"{_RESULT} gain time_constant delay parameters recommended candidates to_model"),
    "step.recommended": (lambda: _step().recommended, "values"),
    "arx": (
        lambda: symid.arx("run.csv", (1, 1, 1)),
        f"{_RESULT} a b parameters derived poles simulate predict to_model",
    ),
    "curve": (
        lambda: symid.curve({"x": np.arange(9), "y": np.arange(9) ** 0.5}, 2),
        f"{_RESULT} __call__ parameters cv_rmse to_model",
    ),
    "track": (lambda: symid.track(ARX(1, 1, 1), "run.csv"), f"{_RESULT} parameters estimates excitation to_model"),
    "Tracker": (_tracker, "names init update run save load"),
    "Tracker.init": (lambda: _tracker().init(), "estimate stderr prediction regressor"),
    "Fit as of 0902267": (_fit, "doubts simulation largest_errors log_likelihood bootstrap network states"),
    "validate as of 0902267": (lambda: symid.validate("lag.toml", "run.csv"), "simulation log_likelihood"),
    "Model as of 0902267": (lambda: symid.load("lag.toml"), "with_conditions"),
    "arx as of 0902267": (
        lambda: symid.arx("run.csv", (1, 1, 1), split=0.7),
        "scores validation doubts converged warnings to_frame",
    ),
    "statespace": (lambda: symid.statespace("run.csv", 1), f"{_LEARNT} order matrices poles modes singular_values"),
    "spectrum": (lambda: symid.spectrum("run.csv"), f"{_LEARNT} frequency gain std radius coherence impulse to_frame"),
    "nonlinear": (
        lambda: symid.nonlinear(["run.csv"] * 2, structure="hammerstein", order=1, budget=1),
        f"{_LEARNT} structure curves terms",
    ),
    "fit_each": (lambda: fleet(), "record converged closer_look K tau slope tolerance_met iterations reason notes"),
    "ExcitationWindow": (lambda: ExcitationWindow(["a", "b"]), "add warning"),
}

TRACKERS = {
    "state-of-model.json": lambda: Tracker("lag.toml"),
    "state-of-rls.json": lambda: Tracker(ARX(1, 1, 1, offset=True), RLS(forgetting=0.99)),
}
SWEEPS = {
    "store-of-data": lambda **options: symid.sweep(
        "lag.toml", "run.csv", parameters=symid.grid(tau=[1, 2, 3]), noise=0.02, chunk_size=2, **options
    ),
    "store-of-signal": lambda **options: symid.sweep(
        "lag.toml", _square(), settings=symid.grid(frequency=[0.1, 0.2, 0.3]), chunk_size=2, **options
    ),
}
SAVED_AFTER = 50


def fleet(**options):
    """Fit one record that is clean and one with a drift, each in a chunk of its own."""
    run = symid.read_data("run.csv").to_frame()
    drifting = run.assign(y=run["y"] + np.linspace(0, 0.5, len(run)))
    return symid.fit_each("lag.toml", {"clean": run, "drifting": drifting}, chunk_size=1, **options)


def tracked(tracker, state, rows):
    data = symid.read_data("run.csv")
    return tracker.run(state, data["u"][rows], data["y"][rows], data["t"][rows])


def resumed(tracker, state):
    """All that the tracker gives for the next five samples."""
    history = tracked(tracker, state, slice(SAVED_AFTER, SAVED_AFTER + 5))[1]
    return {name: np.asarray(getattr(history, name)).tolist() for name in ("estimate", "stderr", "prediction")}


def simulated(model, data):
    return symid.simulate(model, data).outputs["y"].tolist()
