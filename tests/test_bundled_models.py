import numpy as np
import pytest
from bundled import experiment, names_in_time

import symid


@pytest.mark.parametrize("name", names_in_time())
def test_each_is_fitted_from_a_wrong_guess(name):
    model, data = experiment(name)
    factors = np.exp(0.2 * np.cos(np.arange(len(model.parameters)) + 1))
    result = symid.fit(
        model.with_values({it.name: it.guess * by for it, by in zip(model.parameters, factors, strict=True)}), data
    )
    assert result.converged
    assert model.description
    for truth in model.parameters:
        found = result.parameters[truth.name]
        assert abs(found.value - truth.guess) < 4 * found.stderr_corrected < abs(truth.guess), truth.name


def test_the_loudspeaker_step_of_knudsens_example_7():
    found = symid.simulate("loudspeaker", {"t": 2e-5 * np.arange(1, 501), "u": np.full(500, 4.0)}).outputs
    assert (found["i"][-1], found["x"][-1]) == pytest.approx((0.7988, 0.6659e-3), rel=1e-3)
