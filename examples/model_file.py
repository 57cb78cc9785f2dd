"""Write a model file (cooling.toml), check it, and fit it. A simulation with noise stands in for the measurement."""

from pathlib import Path

import numpy as np

import symid

model = symid.load(Path(__file__).with_name("cooling.toml"))
print(symid.check(model, time_limit=0), end="\n\n")

heating = symid.Signal("pulse", samples=400, dt=5, amplitude=20, width=800).to_data("power")
temperature = symid.simulate(model.with_values({"C": 80, "h": 0.2}), heating).outputs["T"]
data = symid.Data(t=heating["t"], power=heating["power"], T=temperature + np.random.default_rng(0).normal(0, 0.3, 400))

result = symid.fit(model, data)
print(result)
symid.plots.fit(result).savefig("heated_block.png")
assert abs(result.parameters["C"].value - 80) < 4 * result.parameters["C"].stderr
