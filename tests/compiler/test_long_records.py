import numpy as np
from building import ode
from numpy.testing import assert_allclose

import symid


def test_a_long_record_has_the_derivatives_of_its_closed_form():
    t = np.linspace(0, 50, 120_000)
    found = symid.simulate(ode("-k*x^2", {"k": 0.7}, 2, inputs=()), {"t": t}, jacobian=True)
    assert_allclose(found.outputs["x"], 2 / (1 + 1.4 * t), rtol=1e-9)
    assert_allclose(found.jacobian["x"]["k"], -4 * t / (1 + 1.4 * t) ** 2, atol=1e-9)
