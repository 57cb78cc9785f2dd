"""Sampling a posterior with BlackJAX, from symid's log-likelihood. Needs `pip install blackjax`."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import symid

data = symid.Signal("square", samples=200, dt=0.1, frequency=0.1).to_data()
clean = symid.simulate(symid.load("first_order").with_values({"K": 2.0, "tau": 1.5}), data).outputs["y"]
record = {"t": data["t"], "u": data["u"], "y": clean + 0.1 * np.random.default_rng(0).standard_normal(200)}
fit = symid.fit("first_order", record)
compiled = symid.compile(fit, record)


def log_posterior(logarithms):
    """With a prior that is flat in the logarithms."""
    values = jax.tree.map(jnp.exp, logarithms)
    return compiled.log_likelihood({name: values[name] for name in fit.names}, noise={"y": values["noise"]})


start = {name: jnp.log(fit.parameters[name].value) for name in fit.names} | {"noise": jnp.log(fit.outputs["y"].rmse)}
sampler = blackjax.nuts(log_posterior, step_size=0.005, inverse_mass_matrix=jnp.ones(len(start)))


def draw(state, key):
    state, _ = sampler.step(key, state)
    return state, state.position


_, draws = jax.lax.scan(draw, sampler.init(start), jax.random.split(jax.random.key(0), 1000))
for name, estimate in fit.parameters.items():
    values = jnp.exp(draws[name])
    print(
        f"{name}: {values.mean():.4f} ± {values.std():.4f}; the fit says {estimate.value:.4f} ± {estimate.stderr:.4f}"
    )
    assert abs(values.std() / estimate.stderr - 1) < 0.2
