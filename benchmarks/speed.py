"""symid beside its peers, through the public API with default settings.

    python benchmarks/speed.py [jacobian] [fit] [sweep] [process] [scaling]

Needs Linux, the `benchmark` extra and a C compiler. A ratio above 1 means that symid is faster.
"""

import contextlib
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import cases
import numpy as np
import peers
import scaling
from threadpoolctl import threadpool_limits
from timing import race, report

import symid

TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)


def error(result, reference):
    """Outputs must be right to 1e-6 of their size, and derivatives to 1e-4. This is the worse share of that."""
    limits = zip(result, reference, (1e-6, 1e-4), strict=False)
    return max(np.max(np.abs(a - b).max(axis=0) / np.abs(b).max(axis=0)) / limit for a, b, limit in limits)


def reference_for(case):
    """symid at a far tighter tolerance, once SciPy has confirmed its outputs."""
    tight = symid.compile(case.model, case.data(), tolerance=1e-10)
    reference = np.asarray(tight.outputs()), np.asarray(tight.jacobian())
    if case.field:
        method = "Radau" if "stiff" in case.name else "DOP853"
        assert error([peers.scipy_outputs(case, case.p, 1e-11, method)], reference) < 0.01
    return reference


def loosest(build, case, reference):
    for tolerance in TOLERANCES:
        # CVODES gives up at some tolerances.
        with contextlib.suppress(RuntimeError):
            if error((peer := build(case, tolerance))(case.p), reference) <= 1:
                return peer
    raise AssertionError(f"{build.__name__} is never accurate enough")


def jacobian():
    for case in (
        cases.loudspeaker(),
        cases.cubic_spring(),
        cases.chain(),
        cases.stiff_kinetics(),
        cases.delayed_lags(),
    ):
        reference, ours = reference_for(case), symid.compile(case.model, case.data())
        assert error((ours.outputs(), ours.jacobian()), reference) <= 1
        if case.field is None:
            rivals = {"`lfilter` with finite differences": peers.lfilter_differences(case)}
        elif "stiff" in case.name:
            rivals = {"CVODES": loosest(peers.cvodes, case, reference)}
        else:
            rivals = {
                "CasADi, generated C": peers.casadi_c(case),
                "CasADi": peers.casadi_plain(case),
                "textbook diffrax": loosest(peers.textbook_diffrax, case, reference),
            }
        values, named = case.p, dict(zip(case.names, case.p.tolist(), strict=True))
        for name, rival in rivals.items():
            assert error(rival(values), reference) <= 1, name
            times = race(lambda: ours.jacobian(named).block_until_ready(), lambda: rival(values))  # noqa: B023
            report(f"Jacobian, {case.name}", name, *times)


def fit():
    for case in (cases.identifiable_loudspeaker(), cases.cubic_spring(), cases.chain(5)):
        reference, random = reference_for(case), np.random.default_rng(1)
        measured = reference[0] + 0.01 * reference[0].std(axis=0).min() * random.standard_normal(reference[0].shape)
        start = case.p * np.exp(0.15 * random.standard_normal(len(case.p)))
        model, data = case.model.with_values(dict(zip(case.names, start, strict=True))), case.data(measured)
        generated = peers.casadi_c(case)
        tolerance = next(it for it in TOLERANCES if error([peers.scipy_outputs(case, case.p, it)], reference) <= 1)

        def ours(model=model, data=data, names=case.names):
            result = symid.fit(model, data, weights="none")
            return np.array([(result.parameters[name].value, result.parameters[name].stderr) for name in names]).T

        rivals = {
            "Gauss-Newton on CasADi's generated C": lambda: peers.gauss_newton(generated, measured, start),  # noqa: B023
            "SciPy, `least_squares` over `solve_ivp`": lambda: peers.scipy_fit(case, measured, start, tolerance),  # noqa: B023
        }
        values, stderr = ours()
        for name, rival in rivals.items():
            assert np.all(np.abs(rival() - values) < 0.2 * stderr), name
            report(f"Warm fit, {case.name}", name, *race(ours, rival))


def _start_worker():
    global _ratio
    _ratio = peers.casadi_c_information(cases.identifiable_loudspeaker())


def _ratios(sets):
    return [_ratio(values) for values in sets]


def sweep():
    case = cases.identifiable_loudspeaker()
    sets = case.p * np.exp(0.05 * np.random.default_rng(2).standard_normal((2048, len(case.p))))
    data, cores = case.data(), os.cpu_count()

    def ours():
        return symid.sweep(case.model, data, parameters=dict(zip(case.names, sets.T, strict=True)))["ratio"]

    with ProcessPoolExecutor(cores, get_context("spawn"), _start_worker) as pool:

        def theirs():
            return np.concatenate(list(pool.map(_ratios, np.array_split(sets, 8 * cores))))

        assert np.allclose(ours(), theirs(), rtol=1e-4)
        report(f"Sweep, {len(sets)} loudspeakers", f"CasADi, generated C on {cores} cores", *race(ours, theirs, 10))


if __name__ == "__main__":
    parts = {"jacobian": jacobian, "fit": fit, "sweep": sweep, "process": scaling.process, "scaling": scaling.scaling}
    # BLAS threads that spin after a peer's small products would slow whichever tool runs next.
    threadpool_limits(1, "blas")
    print("| Work | Peer | symid | Peer's time | Ratio |\n|---|---|---|---|---|")
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
