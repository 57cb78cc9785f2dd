"""A free-form input against the best square wave within the same limits, confirmed by simulated refits.

python benchmarks/input_design.py [REFITS]
"""

import sys

import numpy as np

import symid

MOTOR = {"samples": 500, "dt": 0.01, "amplitude": 4.0, "noise": {"i": 0.05, "w": 1.0}}
CASES = [
    ("dc_motor", MOTOR),
    ("dc_motor", MOTOR | {"output_limits": {"w": 70.0}}),
    ("input_dependent_gain", {"samples": 500, "dt": 0.1, "amplitude": 5.0, "noise": {"y": 0.2}}),
]


def best_square(model, samples, dt, amplitude, noise, output_limits=None):
    """A search of its own over frequency, duty and offset. Output limits scale a wave down, as suits a linear model."""
    wave = symid.Signal("square", samples=samples, dt=dt)
    members = symid.grid(
        frequency=np.geomspace(0.5 / (samples * dt), 0.1 / dt, 50),
        duty=np.linspace(0.1, 0.9, 9),
        offset=amplitude * np.linspace(0, 0.9, 19),
    )
    members["amplitude"] = amplitude - members["offset"]

    def member(k):
        return wave.replace(**{name: values[k] for name, values in members.items()}).to_data()

    for output, limit in (output_limits or {}).items():
        peaks = [np.abs(symid.simulate(model, member(k)).outputs[output]).max() for k in range(len(members["duty"]))]
        for name in ("amplitude", "offset"):
            members[name] = members[name] * np.minimum(limit / np.array(peaks), 1)
    criteria = symid.sweep(model, wave, settings=members, noise=noise)["d_criterion"]
    return member(criteria.idxmax()), criteria.max()


def spread(model, inputs, noise, refits):
    """The relative standard deviation of the estimates, as a geometric mean over the directions of their covariance."""
    clean, random, estimates = symid.simulate(model, inputs).outputs, np.random.default_rng(5), []
    for _ in range(refits):
        noisy = {name: y + noise[name] * random.standard_normal(len(y)) for name, y in clean.items()}
        found = symid.fit(model, {name: inputs[name] for name in inputs} | noisy, starts=1).parameters
        estimates.append([found[it.name].value / it.guess for it in model.parameters])
    return np.linalg.det(np.cov(np.transpose(estimates))) ** (0.5 / len(model.parameters))


if __name__ == "__main__":
    refits = int(sys.argv[1]) if sys.argv[1:] else 2000
    print("| Model | Limits | Square wave: predicted, refitted | Free-form: predicted, refitted |\n|---|---|---|---|")
    for name, case in CASES:
        model = symid.load(name)
        free = symid.design_free_form(model, **case)
        cells = [
            f"{100 * criterion**-0.5:.4f} %, {100 * spread(model, data, case['noise'], refits):.4f} %"
            for data, criterion in (best_square(model, **case), (free.data, free.measures["d_criterion"]))
        ]
        limits = {"u": case["amplitude"]} | case.get("output_limits", {})
        shown = ", ".join(f"{signal} within {limit:g}" for signal, limit in limits.items())
        print(f"| {name} | {shown} | {' | '.join(cells)} |", flush=True)
