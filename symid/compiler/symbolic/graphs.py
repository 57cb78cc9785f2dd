"""A graph of shared definitions, as a loop over its steps, so that the program does not grow with it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from symid.compiler.runtime.dense import put
from symid.spec.language.graph import KINDS, Graph


def _operation(kind: str) -> Callable[[Any, Any, Any], Any]:
    if kind == "multiply_add":
        return lambda a, b, c: a * b + c
    function = getattr(jnp, kind)
    return lambda a, b, _: function(a, b) if kind in ("divide", "power", "atan2") else function(a)


def results_of(graph: Graph) -> Callable[[Any], Any]:
    """A function from the vector of arguments to that of the results."""
    steps = np.array(graph.steps, int).reshape(-1, 4)
    kinds, choices = np.unique(steps[:, 0], return_inverse=True)
    operations = [_operation(KINDS[it]) for it in kinds]

    def results(arguments: Any) -> Any:
        def take(values: Any, step: Any) -> tuple[Any, None]:
            operands = (lax.dynamic_index_in_dim(values, it, keepdims=False) for it in step[2:])
            return put(values, step[0], lax.switch(step[1], operations, *operands)), None

        given = jnp.concatenate([jnp.array(graph.numbers, arguments.dtype), arguments])
        table = np.column_stack([len(given) + np.arange(len(steps)), choices, steps[:, 1:]]).astype(np.uint32)
        values = jnp.pad(given, (0, len(steps)))
        return (lax.scan(take, values, table)[0] if len(steps) else values)[np.array(graph.shown)]

    return results
