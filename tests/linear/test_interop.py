import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import symid

POINTS = 0.1 + 1j * np.array([0.05, 0.7, 3.0])
A, B, C, D = [[-1, 2], [0, -3]], [[1, 0], [1, 2]], [[1, 0], [3, 1]], [[0, 4], [0, 0]]
NUM, DEN = [[[1], [2, 1]], [[5], [3]]], [[[1, 1], [1, 4]], [[2, 1], [1, 2, 3]]]


def names(parts):
    return [part.name for part in parts]


def gains(system):
    """Of a state-space system of either library, as (outputs, inputs, points)."""
    resolvents = (np.linalg.inv(x * np.eye(len(system.A)) - system.A) for x in POINTS)
    return np.stack([system.C @ it @ system.B + system.D for it in resolvents], axis=-1)


def assert_round_trips(system, expected):
    model = symid.from_system(system)
    for back in symid.to_control(model), symid.to_scipy(model):
        assert_allclose(gains(back), expected, rtol=1e-10)
        assert (back.dt or 0) == (system.dt or 0)
    return model


@pytest.mark.parametrize(
    ("inputs", "outputs", "expected"),
    [
        (["force", "load"], ["speed", "angle"], ["force", "load", "speed", "angle"]),
        (None, None, ["u1", "u2", "y1", "y2"]),
        (["u[0]", "load"], ["motor speed", "2nd"], ["u1", "load", "motor_speed", "y_2nd"]),
        (["f[0]", "f_0"], ["y[0]", "y1"], ["f_0_", "f_0", "y1_", "y1"]),
        (["t", "pi"], ["a1_1", "exp"], ["t_", "pi_", "a1_1", "exp"]),
        (["v", "b0_y_v"], ["y", "v"], ["v", "b0_y_v", "y", "v_"]),
        (["b_c", "c"], ["a", "a_b"], ["b_c", "c", "a", "a_b"]),
        (["where", "τ"], ["x1", "%"], ["where", "τ", "x1", "y2"]),
    ],
)
def test_labels_become_names(inputs, outputs, expected):
    labels = {"inputs": inputs, "outputs": outputs} if inputs else {}
    for system in control.ss(A, B, C, D, **labels), control.tf(NUM, DEN, **labels):
        model = assert_round_trips(system, system(POINTS))
        assert names(model.inputs + model.outputs) == expected


@pytest.mark.parametrize(
    ("dt", "labels", "expected"),
    [(0, "vw", "v w"), (0, "sz", "s_ z"), (0.1, "sz", "s z_"), (0, ["b0", "a1"], "b0 a1"), (0, "yu", "y u")],
)
def test_labels_of_one_transfer_function(dt, labels, expected):
    system = control.tf([2], [3, 1], dt, inputs=labels[0], outputs=labels[1])
    model = assert_round_trips(system, system(POINTS, squeeze=False))
    assert names(model.inputs + model.outputs) == expected.split()


def test_states_keep_their_labels_and_a_changed_label_is_the_description():
    system = control.ss(A, B, C, D, inputs=["f (N)", "v"], outputs=["p", "q"], states=["q", "v"])
    model = assert_round_trips(system, system(POINTS))
    assert names(model.states) == symid.to_control(model).state_labels == ["q", "v_"]
    assert (model.inputs[0].name, model.inputs[0].description) == ("f_N", "f (N)")


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(
    "parts",
    [
        ([[[1], [2]], [[0], [0]]], DEN),
        ([[[0], [2]], [[0], [1]]], DEN),
        ([0], [1, 2]),
        ([3], [2]),
        ([[[3], [0]]], [[[2], [1]]]),
        (A, B, [[1, 0], [0, 0]], D),
        (A, [[0, 1], [0, 2]], C, D),
        ([], [], [], D),
        ([[0]], [[0]], [[0]], [[0]]),
    ],
)
def test_zero_paths_and_static_gains(parts, dt):
    system = (control.tf if len(parts) == 2 else control.ss)(*parts, dt)
    assert_round_trips(system, system(POINTS, squeeze=False))


def test_an_output_that_no_input_reaches_is_simulated_as_zero():
    model, t = symid.from_system(control.tf([[[2]], [[0]]], [[[1, 1]], [[1, 3]]])), 0.1 * np.arange(20)
    found = symid.simulate(model, {"t": t, "u": np.ones(20)}).outputs
    assert_allclose([found["y1"], found["y2"]], [2 - 2 * np.exp(-t), 0 * t], atol=1e-12)
    assert names(model.parameters) == ["b0_y1_u", "a1_y1_u"]


@pytest.mark.parametrize("library", [control.ss, signal.StateSpace])
def test_a_system_without_inputs(library):
    model = symid.from_system(library(A, np.zeros((2, 0)), C, np.zeros((2, 0))))
    assert not model.inputs
    for back in symid.to_control(model), symid.to_scipy(model):
        assert_allclose(np.vstack([back.A, back.C]), A + C)


def test_one_output_without_inputs_is_beyond_python_control():
    model = symid.from_system(signal.StateSpace(A, np.zeros((2, 0)), C[:1], np.zeros((1, 0))))
    assert_allclose(symid.to_scipy(model).C, C[:1])
    with pytest.raises(symid.SymidError, match="use to_scipy"):
        symid.to_control(model)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(("zeros", "gain"), [([], 4.0), ([0.5, -2], 1e-16), ([1j, -1j, 0], -3.0)])
def test_zeros_poles_and_gain(zeros, gain, dt):
    poles = [-0.3 + 0.4j, -0.3 - 0.4j, -0.8]
    expected = [[[gain * np.prod(x - np.array(zeros)) / np.prod(x - np.array(poles)) for x in POINTS]]]
    assert_round_trips(control.zpk(zeros, poles, gain, dt), expected)
    assert_round_trips(signal.ZerosPolesGain(zeros, poles, gain, **({"dt": dt} if dt else {})), expected)


def test_a_scipy_fraction_with_several_outputs():
    expected = [[np.polyval(row, POINTS) / np.polyval([1, 3, 5], POINTS)] for row in ([1, 2], [0, 0])]
    assert_round_trips(signal.lti([[1, 2], [0, 0]], [1, 3, 5]), expected)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.frd([1, 0.5j], [1, 2]), "symid.fit_frequency"),
        (control.nlsys(lambda t, x, u, _: u - x**3, inputs=1, states=1), "nonlinear.*control.linearize"),
        (signal.lti([], [-1 + 1j], 2), "denominator has a complex"),
        (signal.lti([[-1j]], [[1]], [[1]], [[0]]), "matrix A has a complex"),
        (signal.lti([], [np.inf], 2), "not finite"),
        (control.tf([np.nan], [1, 1]), "numerator has a coefficient that is not finite"),
        (control.ss([[-1]], [[np.inf]], [[1]], [[0]]), "matrix B has a coefficient that is not finite"),
        (control.tf([1, 2, 3], [1, 1], 0.1), r"improper.*\(2 against 1\)"),
        (signal.lti([[1, 2, 3], [1, 0, 0]], [1, 1]), "improper"),
        (signal.dlti([1], [1, 0.5]), "no sample time"),
        (([1], [1, 2]), "tuple is not a linear system"),
    ],
)
def test_what_is_no_real_linear_model_is_refused(system, message):
    with pytest.raises(symid.ModelError, match=message):
        symid.from_system(system)
