"""The other tools, each with the cheapest settings that reach the same accuracy.

A Jacobian function takes the parameters and gives outputs (samples, outputs) and their derivatives
(samples, outputs, parameters).
"""

import contextlib
import itertools
import tempfile

import casadi as ca
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, optimize, signal

jax.config.update("jax_enable_x64", True)

GENERATED_C = {
    "jit": True,
    "compiler": "shell",
    "jit_cleanup": False,
    "jit_options": {"flags": ["-O3", "-march=native"], "cleanup": False},
}


def _symbols(case):
    x, u, p = ca.SX.sym("x", len(case.start)), ca.SX.sym("u"), ca.SX.sym("p", len(case.p))
    return x, u, p, lambda x: ca.vertcat(*case.field(ca.vertsplit(x), u, ca.vertsplit(p), ca))


def _rk4(slope, x, h):
    k1 = slope(x)
    k2 = slope(x + h / 2 * k1)
    k3 = slope(x + h / 2 * k2)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3))


def _native(name, inputs, outputs):
    """A function compiled to C, called through buffers so that no time goes to converting arguments."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        function = ca.Function(name, inputs, outputs, GENERATED_C)
    buffer, run = function.buffer()
    argument, result = np.zeros(function.nnz_in(0)), np.zeros(function.nnz_out(0))
    buffer.set_arg(0, memoryview(argument))
    buffer.set_res(0, memoryview(result))

    def call(values, keep=(function, buffer)):
        argument[:] = values
        run()
        return result

    return call


def _step_with_sensitivities(case):
    x, u, p, slope = _symbols(case)
    s = ca.SX.sym("s", x.numel(), p.numel())
    following = _rk4(slope, x, case.step)
    moved = ca.jtimes(following, ca.vertcat(x, p), ca.vertcat(s, ca.DM.eye(p.numel())))
    start = np.concatenate([case.start, np.zeros(s.numel())])
    return x, s, u, p, ca.vertcat(x, ca.vec(s)), ca.cse(ca.vertcat(following, ca.vec(moved))), start


def casadi_plain(case):
    x, u, p, slope = _symbols(case)
    q = ca.MX.sym("q", p.numel())
    step = ca.Function("step", [x, u, p], [_rk4(slope, x, case.step), x[case.observed]])
    outputs = ca.vec(step.mapaccum(len(case.u))(case.start, case.u[None], q)[1])
    both = ca.Function("both", [q], [outputs, ca.jacobian(outputs, q)])
    shape = (len(case.u), len(case.observed))
    return lambda values: tuple(
        part.full().reshape(*shape, *tail) for part, tail in zip(both(values), [(), (-1,)], strict=True)
    )


def casadi_c(case):
    """Forward sensitivities through one Runge-Kutta step a sample, as C at -O3 for this processor."""
    x, s, u, p, state, following, start = _step_with_sensitivities(case)
    seen = ca.vec(ca.horzcat(x[case.observed], s[case.observed, :]).T)
    q = ca.MX.sym("q", p.numel())
    step = ca.Function("step", [state, u, p], [following, seen])
    call = _native("jacobian", [q], [step.mapaccum(len(case.u))(start, case.u[None], q)[1]])

    def jacobian(values):
        table = call(values).reshape(len(case.u), len(case.observed), -1)
        return table[..., 0], table[..., 1:]

    return jacobian


def casadi_c_information(case):
    """For one parameter set, each output's sum of squares and `J'J`, added up inside the generated loop."""
    x, s, u, p, state, following, start = _step_with_sensitivities(case)
    upper = np.triu_indices(p.numel())
    terms = ca.vertcat(
        *(
            term
            for o in case.observed
            for term in [x[o] ** 2, *(s[o, int(i)] * s[o, int(j)] for i, j in zip(*upper, strict=True))]
        )
    )
    sums = ca.SX.sym("sums", terms.numel())
    step = ca.Function("step", [ca.vertcat(state, sums), u, p], [ca.vertcat(following, sums + terms)])
    q = ca.MX.sym("q", p.numel())
    last = step.fold(len(case.u))(
        np.concatenate([start, np.zeros(sums.numel())]), case.u[None], ca.repmat(q, 1, len(case.u))
    )
    call = _native("information", [q], [last[state.numel() :]])

    def ratio(values):
        table = call(values).reshape(len(case.observed), -1)
        hessian = np.zeros((len(values), len(values)))
        hessian[upper] = (table[:, 1:] / table[:, :1]).mean(axis=0)
        eigenvalues = np.linalg.eigvalsh(hessian * np.outer(values, values), UPLO="U")
        return np.sqrt(eigenvalues[-1] / eigenvalues[0])

    return ratio


CVODES_SETTINGS = [
    {"linear_solver": solver, "sensitivity_method": method, "fsens_err_con": controlled}
    for solver in ("qr", "csparse")
    for method in ("simultaneous", "staggered")
    for controlled in (True, False)
]


def cvodes(case, tolerance, settings=None, native=False):
    """CVODES with its forward sensitivities, started again only where the input changes.

    If `native`, its equations are generated C.
    """
    x, u, p, slope = _symbols(case)
    hold = int(np.flatnonzero(np.diff(case.u))[0]) + 1
    options = {
        "reltol": tolerance,
        "abstol": tolerance * 1e-4,
        "max_num_steps": 10**6,
        "disable_internal_warnings": True,
        **(settings or {}),
        **({"common_options": {"final_options": GENERATED_C}} if native else {}),
    }
    solver = ca.integrator(
        "solver", "cvodes", {"x": x, "p": ca.vertcat(u, p), "ode": slope(x)}, 0.0, case.t[1 : hold + 1], options
    )
    start, level, q = ca.MX.sym("start", x.numel()), ca.MX.sym("level"), ca.MX.sym("q", p.numel())
    # Parameters of size one, so that the absolute tolerance suits every sensitivity.
    path = solver(x0=start, p=ca.vertcat(level, q * case.p))["xf"]
    stretch = ca.Function("stretch", [start, level, q], [path[:, -1], ca.horzcat(start, path[:, :-1])])
    states = stretch.mapaccum(len(case.u) // hold)(case.start, case.u[None, ::hold], q)[1]
    outputs = ca.vec(states[case.observed, :])
    both = ca.Function("both", [q], [outputs, ca.jtimes(outputs, q, ca.DM.eye(p.numel()))])

    def jacobian(values):
        y, slopes = both(values / case.p)
        return y.full().reshape(len(case.u), -1), slopes.full().reshape(len(case.u), -1, len(values)) / case.p

    return jacobian


def textbook_diffrax(case, tolerance):
    """Tsit5 over the whole record, with a jump declared wherever the input changes."""
    t, u = jnp.array(case.t), jnp.array(case.u)

    def outputs(p):
        def slope(now, x, _):
            return jnp.stack(case.field(x, u[jnp.searchsorted(t, now, side="right") - 1], p, jnp))

        control = diffrax.PIDController(tolerance, tolerance * 1e-4)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Tsit5(),
            0.0,
            t[-1],
            None,
            jnp.array(case.start),
            saveat=diffrax.SaveAt(ts=t),
            stepsize_controller=diffrax.ClipStepSizeController(control, jump_ts=case.t[1:][np.diff(case.u) != 0]),
            adjoint=diffrax.ForwardMode(),
            max_steps=40 * len(u),
        )
        return (solution.ys[:, jnp.array(case.observed)],) * 2

    both = jax.jit(jax.jacfwd(outputs, has_aux=True))
    return lambda values: tuple(np.asarray(part) for part in both(values))[::-1]


def scipy_outputs(case, values, tolerance, method="DOP853"):
    """`solve_ivp`, started again wherever the input changes."""
    t, x, rows = case.t, np.array(case.start), []
    changes = [0, *(np.flatnonzero(np.diff(case.u[:-1])) + 1), len(t) - 1]
    for first, last in itertools.pairwise(changes):
        solution = integrate.solve_ivp(
            lambda _, x, u: case.field(x, u, values, np),
            (t[first], t[last]),
            x,
            method,
            t[first : last + 1],
            args=(case.u[first],),
            rtol=tolerance,
            atol=tolerance * 1e-4,
        )
        rows.append(solution.y.T[:-1])
        x = solution.y[:, -1]
    return np.concatenate([*rows, x[None]])[:, case.observed]


def scipy_fit(case, measured, start, tolerance):
    def residuals(relative):
        return (scipy_outputs(case, relative * start, tolerance) - measured).ravel()

    return optimize.least_squares(residuals, np.ones(len(start)), method="lm").x * start


def gauss_newton(jacobian, measured, start):
    """Undamped steps until one is below a thousandth of a standard error, which is symid's rule too."""
    values = start.copy()
    while True:
        outputs, slopes = jacobian(values)
        residual, scaled = (measured - outputs).ravel(), slopes.reshape(-1, len(values)) * values
        step = np.linalg.lstsq(scaled, residual)[0]
        if np.sum((scaled @ step) ** 2) < 1e-6 * np.mean(residual**2):
            return values
        values = values * (1 + step)


def lfilter_differences(case):
    """The exact sampled model of two lags and a fractional delay, run once more for each parameter."""

    def outputs(values):
        gain, first, second, delay = values
        whole, fraction = divmod(delay, case.step)
        system = np.array([[-1 / first, 0, gain / first], [1 / second, -1 / second, 0], [0, 0, 0]])
        full, late = linalg.expm(system * case.step), linalg.expm(system * (case.step - fraction))
        phi, new = full[:2, :2], late[:2, 2]
        # The second state's row of the adjugate of (z - phi), applied to each input matrix.
        new, old = (np.array([b[1], phi[1, 0] * b[0] - phi[0, 0] * b[1]]) for b in (new, full[:2, 2] - new))
        delayed = np.concatenate([np.zeros(int(whole)), case.u[: len(case.u) - int(whole)]])
        return signal.lfilter([0, new[0], new[1] + old[0], old[1]], [1, -np.trace(phi), np.linalg.det(phi)], delayed)

    def jacobian(values):
        y = outputs(values)
        steps = np.diag(3e-7 * values)
        return y[:, None], np.array([(outputs(values + step) - y) / step.sum() for step in steps]).T[:, None]

    return jacobian
