"""State space with one hidden layer beside the linear part: `[x[k + 1], y] = L z + W tanh(V z)`, `z = [x, u, 1]`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from symid.arrays import Array
from symid.blackbox.learnt.scaled import Scaled
from symid.blackbox.nonlinear.structure import Formulas, Structure, times
from symid.blackbox.nonlinear.systems import matrix_of
from symid.blackbox.statespace.linear import Linear


@dataclass(frozen=True, eq=False)
class Network(Structure):
    @staticmethod
    def step(w: Mapping[str, Any], x: Any, u: Any) -> tuple[Any, Any]:
        z = jnp.concatenate([x, u, jnp.ones(1)])
        both = times(w["linear"], z) + times(w["outer"], jnp.tanh(times(w["inner"], z)))
        return both[: len(x)], both[len(x) :]

    @classmethod
    def around(cls, linear: Linear, records: Scaled, extra: int, hidden: int, seed: int) -> "Network":
        """It begins as the linear model. `extra` states, which that does not need, are driven but not yet seen."""
        (matrix, starts), random = matrix_of(linear, records), np.random.default_rng(seed)
        order, inputs = len(starts[0]), records.u[0].shape[1]
        matrix = np.insert(np.insert(matrix, [order] * extra, 0.0, axis=0), [order] * extra, 0.0, axis=1)
        for k in range(order, order + extra):
            matrix[k, :order], matrix[k, k] = random.normal(0, 0.3 / np.sqrt(order), order), 0.7
        inner = random.normal(0, 1 / np.sqrt(order + extra + inputs), (hidden, matrix.shape[1]))
        inner[:, -1] = random.uniform(-1, 1, hidden)
        weights = {"linear": matrix, "inner": inner, "outer": np.zeros((len(matrix), hidden))}
        return cls(weights, {}, [np.pad(it, (0, extra)) for it in starts])

    @property
    def description(self) -> str:
        return f"a network of {len(self.weights['inner'])} units, of order {len(self.starts[0])}"

    def penalties(self) -> Mapping[str, Array]:
        return {name: np.eye(self.weights[name].size) / spread**2 for name, spread in (("inner", 1.0), ("outer", 0.3))}

    def tables(self, inputs: Sequence[str], start: Array, stem: str) -> tuple[dict[str, Any], list[str]]:
        formulas = Formulas(stem)
        x, hidden = formulas.series("x", len(start)), formulas.series("h", len(self.weights["inner"]))
        z = [*x, *inputs, ""]
        units = {
            name: f"tanh({it})" for name, it in zip(hidden, formulas.sums("v", self.weights["inner"], z), strict=True)
        }
        both = formulas.sums("a", np.hstack([self.weights["linear"], self.weights["outer"]]), [*z, *hidden])
        return formulas.tables(x, start, both[: len(x)]) | {"definitions": units}, both[len(x) :]
