"""Your own estimator on symid's compiled model: here a jit-compiled Gauss-Newton fit of many records at once."""

import jax
import jax.numpy as jnp

import symid

signal = symid.Signal("multilevel", samples=1000, dt=0.1, amplitude=5, hold=3.0, levels=11)
model = symid.compile("input_dependent_gain", signal.to_data())
truth = jnp.array([1.2, 5.0, 2.5])


def named(values):
    return dict(zip(model.parameter_names, values, strict=True))


def estimate(measured):
    def improve(_, values):
        jacobian = model.jacobian(named(values))[:, 0]
        return values + jnp.linalg.lstsq(jacobian, measured - model.outputs(named(values))[:, 0])[0]

    return jax.lax.fori_loop(0, 6, improve, jnp.array([1.5, 4.0, 2.0]))


records = model.outputs(named(truth))[:, 0] + 0.2 * jax.random.normal(jax.random.key(0), (200, 1000))
estimates = jax.jit(jax.vmap(estimate))(records)
for name, mean, spread in zip(model.parameter_names, estimates.mean(axis=0), estimates.std(axis=0), strict=True):
    print(f"{name}: {mean:.4f}, with a spread of {spread:.4f} over {len(records)} records")
assert jnp.allclose(estimates.mean(axis=0), truth, rtol=0.01)
