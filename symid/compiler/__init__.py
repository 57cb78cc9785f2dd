"""From a `Model` to pure JAX functions. Knows nothing of fitting.

Importing this package turns on JAX's 64-bit mode for the process.
"""

import jax

jax.config.update("jax_enable_x64", True)
