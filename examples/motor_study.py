"""A motor tested at three temperatures: one fit for all three, with what differs between them in a table."""

import numpy as np
import pandas as pd

import symid

motor = symid.load(
    {
        "name": "motor",
        "inputs": ["u"],
        "parameters": {
            "K": {"guess": 0.04, "min": 0, "unit": "V s"},
            "J": {"guess": 2e-4, "min": 0, "unit": "kg m^2"},
            "R20": {"guess": 1.0, "min": 0, "unit": "ohm"},
            "alpha": {"guess": 0.002, "unit": "1/K"},
            "B": {"guess": 1e-4, "min": 0, "unit": "N m s"},
        },
        "constants": {"T": 20},
        "definitions": {"current": "(u - K*w)/(R20*(1 + alpha*(T - 20)))"},
        "states": {"w": 0},
        "dynamics": {"w": "(K*current - B*w)/J"},
        "outputs": {"i": {"equation": "current", "unit": "A"}, "w": {"unit": "rad/s"}},
    }
)
# The resistance follows a law. The friction does not: the grease is stiff in the cold, and alike in the other two.
table = pd.DataFrame({"condition": ["frost", "room", "oven"], "T": [-20, 20, 90], "B": ["cold", "warm", "warm"]})
study = motor.with_conditions(table)

truth = {"K": 0.03, "J": 1e-4, "R20": 1.2, "alpha": 0.0039, "B_cold": 2.5e-4, "B_warm": 5e-5}
run = symid.Signal("multilevel", samples=400, dt=0.01, amplitude=4, hold=0.4).to_data().to_frame()
data = pd.concat([run.assign(condition=name) for name in table.condition], ignore_index=True)
outputs, random = symid.simulate(study.with_values(truth), data).outputs, np.random.default_rng(0)
data = data.assign(**{name: y + 0.02 * y.std() * random.standard_normal(len(y)) for name, y in outputs.items()})

result = symid.fit(study, data)
print(result)
symid.plots.fit(result).savefig("motor_study.png")
assert all(abs(it.value - truth[name]) < 4 * it.stderr for name, it in result.parameters.items())
