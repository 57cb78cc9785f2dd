"""Check, design, measure, fit and validate, on a DC motor. docs/tutorial.md walks through it."""

import numpy as np

import symid

NOISE = {"i": 0.05, "w": 1.0}
motor = symid.load("dc_motor")
random = np.random.default_rng(0)


def measure(inputs):
    """Stands in for the test bench: a motor that differs from our guesses, and noisy sensors."""
    response = symid.simulate(motor.with_values({"K": 0.035, "R": 1.5, "J": 4e-4, "B": 1.5e-4}), inputs).outputs
    return symid.Data(
        t=inputs["t"], u=inputs["u"], **{name: random.normal(y, NOISE[name]) for name, y in response.items()}
    )


print("1. Check: would a speed sensor be enough?\n")
print(symid.check(motor.to_dict() | {"outputs": ["w"]}, time_limit=0))

print("\n2. Design: which square wave, with current and speed measured?\n")
design = symid.design_signal(
    motor, symid.Signal("square", samples=500, dt=0.01, amplitude=4), criterion="D", noise=NOISE
)
print(design)

print("\n3 to 5. Measure, fit, and validate on another kind of input\n")
fresh = measure(symid.Signal("multilevel", samples=500, dt=0.01, amplitude=4, hold=0.3).to_data())
result = symid.fit(motor, measure(design.data), validate=fresh)
print(result, result.validation.residual_tests(), sep="\n\n")
symid.save_fit(result, "motor.json")
assert abs(result.parameters["J"].value - 4e-4) < 4 * result.parameters["J"].stderr
