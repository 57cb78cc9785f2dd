"""The gradient of a PEtab problem's likelihood, beside CVODES with forward sensitivities.

    python benchmarks/studies.py PROBLEM.yaml

The problem may have normal noise only, and no equilibration, events or switches. CVODES integrates
sensitivities only by the parameters that the dynamics of each condition use.
"""

import contextlib
import sys
import tempfile

import casadi as ca
import numpy as np
import peers
import sympy as sp
from scaling import python
from threadpoolctl import threadpool_limits
from timing import race, report, seconds

import symid
from symid.compiler.records import experiments_for
from symid.estimation.procedure import Settings, time_objective

_FUNCTIONS = {sp.exp: ca.exp, sp.log: ca.log}


def in_casadi(node, values):
    if node.is_number or node.is_Symbol:
        return values[node.name] if node.is_Symbol else float(node)
    parts = [in_casadi(it, values) for it in node.args]
    if node.is_Add or node.is_Mul:
        return sum(parts) if node.is_Add else np.prod(np.array(parts, object))
    return parts[0] ** parts[1] if node.is_Pow else _FUNCTIONS[node.func](*parts)


class Peer:
    """Its unknowns are the parameters divided by their nominal values."""

    def __init__(self, model, experiments):
        self.model, self.experiments = model, experiments
        self.nominal = {it.name: it.guess for it in model.unknowns}
        used = {str(it) for state in model.states for it in state.equation.free_symbols}
        self.slots = [it for it in [*self.nominal, *model.knowns] if it in used]
        x, p = ca.SX.sym("x", len(model.states)), ca.SX.sym("p", len(self.slots))
        values = dict(
            zip([*(it.name for it in model.states), *self.slots], ca.vertsplit(ca.vertcat(x, p)), strict=True)
        )
        self.dynamics = {"x": x, "p": p, "ode": ca.vertcat(*(in_casadi(it.equation, values) for it in model.states))}

    def gradient(self, tolerance, settings, native=False):
        options = {"reltol": tolerance, "abstol": 1e-2 * tolerance, "max_num_steps": 10**6, **settings}
        options |= {"common_options": {"final_options": peers.GENERATED_C}} if native else {}
        solvers, q = {}, ca.MX.sym("q", len(self.nominal))
        parts = [self._of(it, q, solvers, options) for it in self.experiments]
        whole = ca.Function("whole", [q], [sum(it[0] for it in parts), sum(it[1] for it in parts)])
        return lambda: [it.full().ravel() for it in whole(np.ones(len(self.nominal)))]

    def _of(self, experiment, q, solvers, options):
        model, condition, own = self.model, self.model.conditions[experiment.condition], ca.SX.sym("q", q.numel())
        base = model.knowns | {name: it * own[k] for k, (name, it) in enumerate(self.nominal.items())}
        values = base | {key: base.get(it, it) for key, it in condition.values.items()}
        start = [base.get(x := condition.starts.get(it.name), x) for it in model.states]
        start = [in_casadi(it.initial, values) if x is None else x for it, x in zip(model.states, start, strict=True)]
        given = ca.SX(ca.vertcat(*start, *(values[it] for it in self.slots)))
        moving = np.flatnonzero(ca.which_depends(given, own, 1, False)).tolist()
        times, rows = np.unique(experiment.time, return_inverse=True)
        path, cost = ca.SX.sym("path", len(start), len(times)), 0
        for row, o in np.argwhere(np.isfinite(experiment.outputs)):
            at = values | {it.name: path[k, rows[row]] for k, it in enumerate(model.states)} | {"t": times[rows[row]]}
            at |= dict(zip((it.name for it in model.inputs), experiment.inputs[row], strict=True))
            output, y = model.outputs[o], experiment.outputs[row, o]
            centre, level = in_casadi(output.equation, at), in_casadi(output.noise, at)
            error = ca.log(centre / y) if output.scale == "log" else centre - y
            cost += (error / level) ** 2 / 2 + ca.log(level)
        compare = ca.Function("compare", [own, path], [cost, ca.gradient(cost, own), ca.gradient(cost, ca.vec(path))])
        if tuple(times) not in solvers:
            solvers[tuple(times)] = ca.integrator("solver", "cvodes", self.dynamics, 0.0, times, options)
        filled = ca.Function("filled", [own], [given])(q)
        states = solvers[tuple(times)](x0=filled[: len(start)], p=filled[len(start) :])["xf"]
        directions = ca.DM.eye(q.numel())[:, moving]
        value, direct, by_states = compare(q, states)
        return value, direct + directions @ (ca.jtimes(ca.vec(states), q, directions).T @ by_states)


def main(path):
    model = symid.load(path)
    # Away from the optimum, where the gradient is more than rounding.
    moved = {it.name: np.clip(it.guess * (1 + 0.1 * np.cos(k)), it.min, it.max) for k, it in enumerate(model.unknowns)}
    model = model.with_values(moved)
    experiments = experiments_for(model, path)
    objective, x = time_objective(model, experiments, Settings())
    peer = Peer(model, experiments)
    reference = peer.gradient(1e-11, {})()[1]

    def ours():
        return (
            sum(
                residual @ jacobian
                for residual, jacobian, columns, _ in objective.evaluate(x).blocks()
                if len(columns) == len(x)
            )
            * x
        )

    def is_right(gradient):
        return np.abs(gradient - reference).max() <= 1e-4 * np.abs(reference).max()

    assert is_right(ours())
    tried = []
    for settings in peers.CVODES_SETTINGS:
        for tolerance in 10.0 ** -np.arange(4, 10):
            with contextlib.suppress(RuntimeError):
                if is_right((gradient := peer.gradient(tolerance, settings))()[1]):
                    tried.append((seconds(gradient), tolerance, settings, gradient))
                    break
    _, tolerance, settings, gradient = min(tried, key=lambda it: it[0])
    print("| Work | Peer | symid | Peer's time | Ratio |\n|---|---|---|---|---|")
    report("Gradient of the likelihood", "CVODES", *race(ours, gradient))
    script = (
        "import sys, symid; symid.fit(sys.argv[1], sys.argv[1], max_iterations=0).log_likelihood",
        "import jax, diffrax, sympy, pandas",
    )
    times = race(lambda: python("-c", script[0], path), lambda: python("-c", script[1]))
    report("First run as a process", "importing jax, diffrax, sympy and pandas", *times)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        native = peer.gradient(tolerance, settings, native=True)
        native()
    report("Gradient of the likelihood", "CVODES on generated C", *race(ours, native))


if __name__ == "__main__":
    threadpool_limits(1, "blas")
    main(sys.argv[1])
