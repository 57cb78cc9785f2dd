"""A free-form input against the best square wave within the same limits, confirmed by simulated refits.

python benchmarks/input_design.py [REFITS]
"""

import sys

import numpy as np

import symid

CASES = {
    "dc_motor": {"samples": 500, "dt": 0.01, "amplitude": 4.0, "noise": {"i": 0.05, "w": 1.0}},
    "input_dependent_gain": {"samples": 500, "dt": 0.1, "amplitude": 5.0, "noise": {"y": 0.2}},
}


def spread(model, inputs, noise, refits):
    """The relative standard deviation of the estimates, as a geometric mean over the directions of their covariance."""
    clean, random, estimates = symid.simulate(model, inputs).outputs, np.random.default_rng(5), []
    for _ in range(refits):
        noisy = {name: y + noise[name] * random.standard_normal(len(y)) for name, y in clean.items()}
        found = symid.fit(model, {name: inputs[name] for name in inputs} | noisy, starts=1).parameters
        estimates.append([found[it.name].value / it.guess for it in model.parameters])
    return np.linalg.det(np.cov(np.transpose(estimates))) ** (0.5 / len(model.parameters))


if __name__ == "__main__":
    refits = int(sys.argv[1]) if sys.argv[1:] else 1000
    print("| Model | Input | Predicted spread | Spread of refits |\n|---|---|---|---|")
    for name, case in CASES.items():
        model, size, span = symid.load(name), case["amplitude"], case["samples"] * case["dt"]
        free = symid.design_free_form(model, **case)
        rivals = {}
        # A square wave through zero has one size of input, and cannot show a gain that depends on it.
        for kind, extra in (("square", {"duty": np.linspace(0.1, 0.9, 9)}), ("square-ramp", {})):
            shapes = [(size, 0.0)] + [(a * size, (1 - a) * size) for a in np.linspace(0.1, 0.9, 17)] * (
                kind == "square"
            )
            tried = [
                symid.design_signal(
                    model,
                    symid.Signal(kind, samples=case["samples"], dt=case["dt"], amplitude=amplitude, offset=offset),
                    vary={"frequency": np.geomspace(0.5 / span, 0.1 / case["dt"], 60), **extra},
                    criterion="D",
                    noise=case["noise"],
                )
                for amplitude, offset in shapes
            ]
            rivals[f"best {kind}"] = max(tried, key=lambda it: it.best["d_criterion"])
        inputs = {label: (it.data, it.best) for label, it in rivals.items()} | {"free-form": (free.data, free.measures)}
        for label, (data, measures) in inputs.items():
            found = spread(model, data, case["noise"], refits)
            print(f"| {name} | {label} | {measures['d_criterion'] ** -0.5:.3%} | {found:.3%} |", flush=True)
