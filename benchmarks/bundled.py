"""A simulated experiment for each bundled model, whose guesses serve as the truth. The tests use these too."""

import numpy as np

import symid
from symid.spec.loading import bundled_names

_PROCESS = (600, 0.1, {"hold": 4.0})
_SPEAKER = (1000, 5e-5, {"hold": 2e-3, "amplitude": 8})
_MOTOR = (600, 0.01, {"hold": 0.4, "amplitude": 4})
# Samples, sample time, and the settings of a multi-level random input.
_SIGNALS = {
    "input_dependent_gain": (600, 0.1, {"hold": 3.0, "amplitude": 5, "levels": 11}),
    "saturated_loop": (600, 0.1, {"hold": 4.0}),
    "dc_motor": _MOTOR,
    "dc_motor_friction": _MOTOR,
    "loudspeaker": _SPEAKER,
    "loudspeaker_nonlinear": _SPEAKER,
    "flywheel": (600, 0.5, {"hold": 20.0}),
    "battery": (600, 1.0, {"hold": 30.0, "amplitude": 10}),
    "cascaded_tanks": (600, 4.0, {"hold": 160.0, "amplitude": 1, "offset": 2}),
    "heated_rod": (300, 10.0, {"hold": 200.0, "amplitude": 15, "offset": 15}),
    "robot_arm": (600, 0.02, {"hold": 0.4, "amplitude": 4}),
    "thermostat": (200, 0.03, {"hold": 1.0, "amplitude": 3, "offset": 4}),
    "rc_building": (600, 0.5, {"hold": 8.0, "amplitude": 3, "offset": 4}),
}
_STARTS = {"flywheel": {"w(0)": 3.0}, "cascaded_tanks": {"h2(0)": 5.0}, "rc_building": {"T_in(0)": 20.0}}


def names_in_time():
    """Those that can be simulated."""
    return [name for name in bundled_names() if not symid.load(name)._spectral]


def _inputs(name, model):
    if name == "fuel_cell":
        return {"i": np.linspace(0, 1.5, 120)}
    if name == "photovoltaic":
        # Along the curve, the voltage across the diode gives both the current and the terminal voltage.
        junction = np.linspace(3, 36.7, 150)
        current = 8 - np.exp((junction - 33) / 1.8) + np.exp(-33 / 1.8) - 0.005 * junction
        return {"V": junction - 0.35 * current}
    samples, dt, settings = _SIGNALS.get(name, _PROCESS)
    data = symid.Signal("multilevel", samples=samples, dt=dt, **settings).to_data([it.name for it in model.inputs])
    columns = {column: data[column].copy() for column in data}
    if model.rest_levels:
        columns["u"][:60] = 0.0
    return columns


def experiment(name, seed=0):
    """The model, and its response with noise of 1 % of each output's spread."""
    model = symid.load(name)
    columns = _inputs(name, model)
    outputs = symid.simulate(model.with_values(_STARTS.get(name)), columns).outputs
    random = np.random.default_rng(seed)
    return model, symid.Data(
        columns | {key: y + 0.01 * y.std() * random.standard_normal(len(y)) for key, y in outputs.items()}
    )
