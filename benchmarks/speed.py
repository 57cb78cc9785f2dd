"""symid beside its peers, through the public API with default settings.

    python benchmarks/speed.py [jacobian] [long] [large] [fit] [fleet] [sweep] [process] [first] [scaling]

Needs Linux, the `benchmark` extra and a C compiler. A ratio above 1 means that symid is faster. The peers run on the
CPU. If JAX finds a GPU, fleets and sweeps get a row for each device, and larger sizes there.
"""

import contextlib
import itertools
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import cases
import jax
import numpy as np
import peers
import scaling
from threadpoolctl import threadpool_limits
from timing import race, report, seconds

import symid

TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
CORES = len(os.sched_getaffinity(0))
MODELS = {"loudspeaker": cases.identifiable_loudspeaker, "spring": cases.cubic_spring, "chain": partial(cases.chain, 5)}
FLEETS = {f"fleet of {name}": partial(make, samples=5000) for name, make in MODELS.items()}
SWEEPS = {name: partial(make, samples=2500) for name, make in MODELS.items()}
CASES = FLEETS | SWEEPS


def error(result, reference):
    """Outputs must be right to 1e-6 of their size, and derivatives to 1e-4. This is the worse share of that."""
    limits = zip(result, reference, (1e-6, 1e-4), strict=False)
    return max(np.max(np.abs(a - b).max(axis=0) / np.abs(b).max(axis=0)) / limit for a, b, limit in limits)


def reference_for(case):
    """symid at a far tighter tolerance, once SciPy has confirmed its outputs."""
    tight = symid.compile(case.model, case.data(), tolerance=1e-10)
    reference = np.asarray(tight.outputs()), np.asarray(tight.jacobian())
    if case.field:
        method = "Radau" if "stiff" in case.name or "rod" in case.name else "DOP853"
        assert error([peers.scipy_outputs(case, case.p, 1e-11, method)], reference) < 0.01
    return reference


def loosest(build, case, reference):
    for tolerance in TOLERANCES:
        # CVODES gives up at some tolerances.
        with contextlib.suppress(RuntimeError):
            if error((peer := build(case, tolerance))(case.p), reference) <= 1:
                return peer
    raise AssertionError(f"{build} is never accurate enough")


def jacobian():
    for case in (
        cases.loudspeaker(5000),
        cases.cubic_spring(),
        cases.chain(samples=5000),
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


def long_jacobian():
    for case in (cases.loudspeaker(200_000), cases.cubic_spring(200_000)):
        ours, rival = symid.compile(case.model, case.data()), peers.casadi_c(case)
        assert error(rival(case.p), (ours.outputs(), ours.jacobian())) <= 2
        times = race(lambda: ours.jacobian().block_until_ready(), lambda: rival(case.p))  # noqa: B023
        report(f"Jacobian, {case.name}, 200,000 samples", "CasADi, generated C", *times)


def large():
    for case in (cases.rod(50), cases.rod(200), cases.stiff_network()):
        reference, ours = reference_for(case), symid.compile(case.model, case.data())
        assert error((ours.outputs(), ours.jacobian()), reference) <= 1
        tried = []
        for settings in peers.CVODES_SETTINGS:
            with contextlib.suppress(AssertionError):
                peer = loosest(partial(peers.cvodes, settings=settings), case, reference)
                tried.append((seconds(partial(peer, case.p)), peer, settings))
        _, peer, settings = min(tried, key=lambda it: it[0])
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            native = loosest(partial(peers.cvodes, settings=settings, native=True), case, reference)
        for name, rival in (("CVODES", peer), ("CVODES on generated C", native)):
            times = race(lambda: ours.jacobian().block_until_ready(), partial(rival, case.p))  # noqa: B023
            report(f"Jacobian, {case.name}", name, *times)


def fit():
    for case in (make() for make in MODELS.values()):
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
        (name, rival), estimate = next(iter(rivals.items())), symid.estimator(model, data, weights="none")
        assert np.all(np.abs([estimate(measured).values[it] for it in case.names] - values) < 0.2 * stderr)
        times = race(lambda: estimate(measured).converged.block_until_ready(), rival)  # noqa: B023
        report(f"Warm `estimator`, {case.name}", name, *times)


def _start_worker(build, case):
    global _peer
    threadpool_limits(1, "blas")
    _peer = getattr(peers, build)(CASES[case]())


def _ratios(sets):
    return [_peer(values) for values in sets]


def _fits(records, start):
    return [peers.gauss_newton(_peer, measured, start) for measured in records]


def _on_all_cores(build, case):
    return ProcessPoolExecutor(CORES, get_context("spawn"), _start_worker, (build, case))


def _sizes(on_cpu, on_gpu):
    """The devices to try, each with a number of members that fills it."""
    return [("cpu", on_cpu), *[("gpu", on_gpu)] * (jax.default_backend() == "gpu")]


def fleet():
    for (name, make), (device, count) in itertools.product(FLEETS.items(), _sizes(256, 8192)):
        case, random = make(), np.random.default_rng(4)
        # From further away, the peer's undamped steps run off on some records of these two.
        near, compiled = 1.0 if "loudspeaker" in name else 0.2, symid.compile(case.model, case.data())
        start = case.p * np.exp(0.1 * near * random.standard_normal(len(case.p)))
        truths = case.p * np.exp(0.05 * near * random.standard_normal((count, len(case.p))))
        measured = np.array([compiled.outputs(dict(zip(case.names, it, strict=True))) for it in truths])
        measured += 0.01 * near * measured.std(axis=(0, 1)).min() * random.standard_normal(measured.shape)
        model, records = (
            case.model.with_values(dict(zip(case.names, start, strict=True))),
            list(map(case.data, measured)),
        )
        with _on_all_cores("casadi_c", name) as pool:
            ours = partial(symid.fit_each, model, records, weights="none", device=device)

            def theirs(pool=pool, parts=np.array_split(measured, 4 * CORES), start=start):  # noqa: B008
                return np.concatenate(list(pool.map(_fits, parts, [start] * len(parts))))

            table = ours()
            stderr = table[[f"stderr.{it}" for it in case.names]].to_numpy()
            assert table["converged"].all() and np.all(np.abs(theirs() - table[case.names].to_numpy()) < 0.2 * stderr)
            work = f"{count} fits, {case.name}" + ", GPU" * (device == "gpu")
            report(work, f"Gauss-Newton on generated C on {CORES} cores", *race(ours, theirs, 8))


def sweep():
    for (name, make), (device, count) in itertools.product(SWEEPS.items(), _sizes(2048, 65536)):
        case = make()
        sets = case.p * np.exp(0.05 * np.random.default_rng(2).standard_normal((count, len(case.p))))
        ours = partial(
            symid.sweep, case.model, case.data(), parameters=dict(zip(case.names, sets.T, strict=True)), device=device
        )
        with _on_all_cores("casadi_c_information", name) as pool:

            def theirs(pool=pool, parts=np.array_split(sets, 8 * CORES)):  # noqa: B008
                return np.concatenate(list(pool.map(_ratios, parts)))

            assert np.allclose(ours()["ratio"], theirs(), rtol=1e-4)
            work = f"Sweep of {count}, {case.name}" + ", GPU" * (device == "gpu")
            report(work, f"CasADi, generated C on {CORES} cores", *race(ours, theirs, 6))


if __name__ == "__main__":
    parts = {
        "jacobian": jacobian,
        "long": long_jacobian,
        "large": large,
        "fit": fit,
        "fleet": fleet,
        "sweep": sweep,
        "process": scaling.process,
        "first": scaling.first_run,
        "scaling": scaling.scaling,
    }
    # BLAS threads that spin after a peer's small products would slow whichever tool runs next.
    threadpool_limits(1, "blas")
    # Nor may JAX take the textbook peer to a GPU, where one record is slow.
    jax.config.update("jax_default_device", jax.devices("cpu")[0])
    print("| Work | Peer | symid | Peer's time | Ratio |\n|---|---|---|---|---|")
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
