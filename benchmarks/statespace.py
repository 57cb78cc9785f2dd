"""`statespace` beside SIPPY and jax-sysid on simulated plants, and its growth with the number of rows.

    pip install sippy_unipi jax-sysid && python benchmarks/statespace.py

The peers are told the true order. The error is that of simulating fresh inputs, against the output without noise.
"""

import contextlib
import io
import time

import numpy as np
from reading import in_new_process, peak_bytes
from scipy.linalg import block_diag
from scipy.signal import dlsim, lfilter

import symid

# States, inputs, outputs, rows, the pole of the noise, and the gain of a loop.
PLANTS = {
    "4 states, 1 by 1": (4, 1, 1, 2000, 0.0, 0.0),
    "10 states, 3 by 3, slow noise": (10, 3, 3, 4000, 0.9, 0.0),
    "4 states, 2 by 2, closed loop": (4, 2, 2, 4000, 0.7, 0.7),
    "60 states, 4 by 30": (60, 4, 30, 5000, 0.0, 0.0),
}
SEEDS = 3


def experiment(order, inputs, outputs, rows, colour, loop, seed):
    random = np.random.default_rng(seed)
    poles = random.uniform(0.75, 0.97, order // 2) * np.exp(1j * np.linspace(0.1, 2.5, order // 2))
    a = block_diag(*([[it.real, it.imag], [-it.imag, it.real]] for it in poles))
    b, c, d = random.normal(size=(order, inputs)), random.normal(size=(outputs, order)), np.zeros((outputs, inputs))
    u = random.normal(size=(rows, inputs))
    c /= dlsim((a, b, c, d, 1), u)[1].std(axis=0)[:, None]
    noise = 0.2 * np.sqrt(1 - colour**2) * lfilter([1], [1, -colour], random.normal(size=(rows, outputs)), axis=0)
    gain = loop * np.linalg.pinv(c @ b)
    while np.abs(np.linalg.eigvals(a - b @ gain @ c)).max() > 0.99:
        gain *= 0.8
    u -= (dlsim((a - b @ gain @ c, b, c, d, 1), u - noise @ gain.T)[1] + noise) @ gain.T
    return (a, b, c, d), u, dlsim((a, b, c, d, 1), u)[1] + noise


def by_symid(u, y, order):
    inputs, outputs = ([f"{letter}{k}" for k in range(it.shape[1])] for letter, it in (("u", u), ("y", y)))
    data = dict(zip([*inputs, *outputs], np.hstack([u, y]).T, strict=True))
    return symid.statespace(data, order, inputs=inputs, outputs=outputs).matrices


def by_sippy(u, y, order):
    from sippy_unipi import system_identification

    found = system_identification(y.T, u.T, "N4SID", SS_fixed_order=order)
    return found.A, found.B, found.C, found.D


def by_jax_sysid(u, y, order):
    from jax_sysid.models import LinearModel

    model = LinearModel(order, y.shape[1], u.shape[1], feedthrough=False)
    model.loss(rho_x0=1e-3, rho_th=1e-4)
    model.optimization(adam_epochs=200, lbfgs_epochs=1000, iprint=-1)
    model.fit(y, u)
    return tuple(map(np.asarray, model.ssdata()))


def measured(method, size, seed):
    truth, u, y = experiment(*size, seed)
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        found = method(u, y, size[0])
    seconds, fresh = time.perf_counter() - began, np.random.default_rng(99).normal(size=(2000, size[1]))
    wanted, got = (dlsim((*it, 1), fresh)[1] for it in (truth, found))
    return 100 * np.linalg.norm(got - wanted) / np.linalg.norm(wanted), seconds


def cost_of(rows):
    _, u, y = experiment(6, 2, 2, rows, 0.0, 0.0, 0)
    by_symid(u[:500], y[:500], 6)
    before, began = peak_bytes(), time.perf_counter()
    by_symid(u, y, 6)
    return time.perf_counter() - began, (peak_bytes() - before) / 1e6


def main():
    small, large = (in_new_process(cost_of, rows) for rows in (100_000, 1_000_000))
    print(
        f"100,000 rows: {small[0]:.1f} s, {small[1]:.0f} MB; ten times as many: "
        f"{np.divide(large, small).round(1)} times that"
    )
    methods = {
        "symid": by_symid,
        "symid, order unknown": lambda u, y, _: by_symid(u, y, None),
        "SIPPY": by_sippy,
        "jax-sysid": by_jax_sysid,
    }
    print("| Plant |", " | ".join(methods), "|")
    for name, size in PLANTS.items():
        seeds = range(SEEDS if size[0] < 50 else 1)
        medians = (np.median([measured(it, size, seed) for seed in seeds], axis=0) for it in methods.values())
        print(
            f"| {name} |", " | ".join(f"{error:.2g} %, {seconds:.2g} s" for error, seconds in medians), "|", flush=True
        )


if __name__ == "__main__":
    main()
