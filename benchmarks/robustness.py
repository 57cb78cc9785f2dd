"""The share of fits that reach the optimum from guesses that are off by up to 10 times in every parameter.

    python benchmarks/robustness.py [RUNS [MODEL ...]]

SciPy's `least_squares` gets the same guesses and bounds, and symid's own simulation and exact Jacobian.
"""

import sys
from contextlib import suppress

import numpy as np
from bundled import experiment, names_in_time
from scipy.optimize import least_squares

import symid


def scipy_errors(model, data, compiled, start):
    measured = np.column_stack([data[name] for name in compiled.output_names])
    spread = measured.std(axis=0)

    def at(method, x, failed):
        try:
            return np.asarray(method(dict(zip(compiled.parameter_names, x, strict=True))))
        except symid.SimulationError:
            return failed

    found = least_squares(
        lambda x: ((at(compiled.outputs, x, np.nan) - measured) / spread).ravel(),
        start,
        lambda x: (at(compiled.jacobian, x, None) / spread[:, None]).reshape(-1, len(x)),
        bounds=([it.min for it in model.unknowns], [it.max for it in model.unknowns]),
        x_scale="jac",
    )
    return np.sqrt(np.mean(found.fun.reshape(measured.shape) ** 2, axis=0)) * spread


def trial(name, runs):
    model, data = experiment(name)
    best = symid.fit(model, data)
    # Within a thousandth of the error at the optimum, which is about one standard error away.
    limits = np.array([1.001 * score.rmse for score in best.outputs.values()])
    compiled, random, reached = symid.compile(model, data), np.random.default_rng(7), np.zeros(3, int)
    for _ in range(runs):
        guesses = {it.name: it.guess * 10 ** random.uniform(-1, 1) for it in model.parameters}
        start = [guesses.get(it.name, it.guess or best.parameters[it.name].value) for it in model.unknowns]
        # A guess at which the model cannot be simulated is a miss.
        with suppress(symid.SimulationError):
            ours = symid.fit(model.with_values(guesses), data)
            good = np.all([score.rmse for score in ours.outputs.values()] <= limits)
            reached += [good, 0, not good and ours.converged and not ours.warnings]
        with suppress(ValueError, TypeError), np.errstate(all="ignore"):
            reached[1] += np.all(scipy_errors(model, data, compiled, start) <= limits)
    return reached


if __name__ == "__main__":
    runs, names = int(sys.argv[1]) if sys.argv[1:] else 20, sys.argv[2:] or names_in_time()
    print("| Model | symid | SciPy | symid's misses without a warning |\n|---|---|---|---|")
    total = np.zeros(3)
    for name in names:
        total += (counts := trial(name, runs))
        print(f"| {name} | {counts[0]} of {runs} | {counts[1]} of {runs} | {counts[2]} |", flush=True)
    print(f"| all | {total[0] / runs / len(names):.1%} | {total[1] / runs / len(names):.1%} | {total[2]:.0f} |")
