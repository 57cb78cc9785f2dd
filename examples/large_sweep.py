"""Which square wave suits a whole production run of loudspeakers? 64 units meet 100 signals."""

import numpy as np

import symid

table = symid.sweep(
    "loudspeaker_nonlinear",
    symid.Signal("square", samples=1000, dt=2e-5),
    parameters=symid.sobol({"k": (8e3, 16e3), "Bl": (8, 12)}, 64),
    settings=symid.grid(frequency=np.geomspace(50, 1000, 25), amplitude=[2, 4, 6, 8]),
    # For a long sweep, add store="folder" to resume it, device="gpu", or client=a_dask_client.
)
worst = table.groupby(["frequency", "amplitude"])["s_min"].min().sort_values(ascending=False)
print("S_min of the worst unit, for the five best signals:", worst.head(), sep="\n")
assert table["ok"].all()
