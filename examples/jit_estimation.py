"""A whole fit inside a JAX program, for many records at once: do the error bars match the spread?"""

import jax

import symid

data = symid.Signal("multilevel", samples=1000, dt=0.1, amplitude=5, hold=3.0, levels=11).to_data()
model = symid.load("input_dependent_gain")
plant, estimate = symid.compile(model, data), symid.estimator(model, data)
truth = dict(zip(plant.parameter_names, (1.2, 5.0, 2.5), strict=True))
noise = 0.2 * jax.random.normal(jax.random.key(0), (200, 1000, 1))

found = jax.jit(jax.vmap(estimate))(plant.outputs(truth) + noise)
assert found.converged.all()
for name, values in found.values.items():
    spread, stated = values.std(), found.stderr[name].mean()
    print(f"{name}: {values.mean():.4f}, with a spread of {spread:.4f} and a standard error of {stated:.4f}")
    assert 0.8 < spread / stated < 1.2
