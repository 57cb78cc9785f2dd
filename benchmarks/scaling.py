"""Whole processes, and how time and memory grow with size. `speed.py` runs these."""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import cases
import numpy as np
from timing import race, report, seconds

import symid


def python(*arguments, cache=""):
    environment = os.environ | {"SYMID_CACHE_DIR": str(cache)}
    return subprocess.run(
        [sys.executable, *map(str, arguments)], env=environment, capture_output=True, check=True
    ).stdout


def _noisy(case):
    outputs = np.column_stack(list(symid.simulate(case.model, case.data()).outputs.values()))
    return case.data(outputs + 0.01 * outputs.std(axis=0) * np.random.default_rng(3).standard_normal(outputs.shape))


def _off(case):
    return case.model.with_values(
        dict(zip(case.names, case.p * (1 + 0.1 * np.cos(np.arange(len(case.p)))), strict=True))
    )


def process():
    case = cases.identifiable_loudspeaker()
    with tempfile.TemporaryDirectory() as folder:
        model, data = Path(folder) / "model.toml", Path(folder) / "data.csv"
        _off(case).save(model)
        _noisy(case).to_frame().to_csv(data, index=False)
        for run, cache in (("first run", ""), ("later runs", folder)):
            times = race(
                lambda cache=cache: python("-m", "symid", "fit", model, data, cache=cache),
                lambda: python("-c", "import jax, diffrax, sympy, pandas"),
            )
            report(f"`symid fit` as a process, {run}", "importing jax, diffrax, sympy and pandas", *times)


def first_run():
    """From starting Python to the Jacobian, with nothing compiled."""
    script = "import sys, symid; symid.simulate(*sys.argv[1:], jacobian=True)"
    with tempfile.TemporaryDirectory() as folder:
        model, data = Path(folder) / "model.toml", Path(folder) / "data.csv"
        for case in (cases.rod(50), cases.rod(200), cases.chain(120, per_state=1), cases.rod(2000)):
            case.model.save(model)
            case.data().to_frame().to_csv(data, index=False)
            times = race(
                lambda: python("-c", script, model, data), lambda: python("-c", "import jax, diffrax, sympy, pandas")
            )
            report(f"First Jacobian as a process, {case.name}", "importing jax, diffrax, sympy and pandas", *times)


def _measure(kind, size):
    """In a process of its own: seconds for the first call and for a later one, and the peak memory in MB."""
    if kind == "fit":
        case = cases.chain(5, samples=size)
        model, data = _off(case), _noisy(case)

        def work():
            result = symid.fit(model, data)
            assert result.converged and result.to_dict()

    elif kind == "fleet":
        case, random = cases.cubic_spring(1000), np.random.default_rng(5)
        model, clean = _off(case), np.asarray(symid.compile(case.model, case.data()).outputs())
        records = [case.data(clean + 0.01 * random.standard_normal(clean.shape)) for _ in range(size)]

        def work():
            assert symid.fit_each(model, records)["converged"].all()

    elif kind == "sweep":
        model = cases.identifiable_loudspeaker().model
        signal = symid.Signal("square", samples=1000, dt=2e-5, amplitude=8)

        def work():
            assert symid.sweep(model, signal, settings={"frequency": np.geomspace(50, 2000, size)})["ok"].all()

    else:
        case = cases.rod(size) if kind == "states" else cases.chain(5, samples=size)
        import diffrax  # noqa: F401  (loaded before the clock starts)

        compiled = []
        first = seconds(lambda: compiled.append(symid.compile(case.model, case.data())))
        return first, float(np.median([seconds(compiled[0].jacobian) for _ in range(5)])), _peak()
    return seconds(work), seconds(work), _peak()


def _peak():
    # `getrusage` would count the parent's peak too.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def scaling():
    print("\n| Work | Size | First call | Later call | Growth | Peak memory |\n|---|---|---|---|---|---|")
    plans = {
        "samples": ("Jacobian, 5 states, 10 parameters", "samples", (10**4, 10**5, 10**6)),
        "fit": ("Fit, 5 states, 10 parameters", "samples", (10**5, 10**6)),
        "states": ("Jacobian of the rod", "states", (200, 2000)),
        "sweep": ("Sweep, 1,000 samples each", "designs", (10**4, 10**5)),
        "fleet": ("Fleet, 1,000 samples each", "fits", (10**3, 10**4)),
    }
    for kind, (work, unit, sizes) in plans.items():
        before = None
        for size in sizes:
            first, later, memory = json.loads(python(__file__, kind, size))
            growth = f"{later / before:.3g}" if before else ""
            print(
                f"| {work} | {size:,} {unit} | {first:.3g} s | {later:.3g} s | {growth} | {memory:.0f} MB |", flush=True
            )
            before = later


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1], int(sys.argv[2]))))
