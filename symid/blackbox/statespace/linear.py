"""A fitted linear model of scaled signals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from symid.arrays import Array
from symid.assessment.validation import Visited
from symid.blackbox.learnt.scaled import Scaled
from symid.blackbox.statespace.sections import Sections

_INITIAL_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Linear:
    sections: Sections

    @classmethod
    def of_predictor(cls, predictor: Sections, records: Scaled) -> "Linear":
        """The plant of a predictor, which has the inputs and then the outputs as its signals."""
        order, inputs = len(predictor.b), records.u[0].shape[1]
        (b, gain), c = np.split(predictor.b, [inputs], axis=1), predictor.weights[:order].T
        d, offset = predictor.weights[order:-1].T, predictor.weights[-1]
        a, b = predictor.a + gain @ c, b + (gain @ d if d.size else 0.0)
        rest = np.linalg.lstsq(np.eye(order) - a, gain @ offset, 1e-13)[0]
        # So slow a growth cannot be told from none.
        is_marginal = 1 < np.abs(np.linalg.eigvals(a)).max() < 1 + 10 / records.rows
        return cls.of(a, b, c, d, offset + c @ rest, records, stable=is_marginal)

    @classmethod
    def of(cls, a: Array, b: Array, c: Array, d: Array, offset: Array, records: Scaled, stable: bool) -> "Linear":
        """With its initial state on each record. If it must be `stable`, growing modes are mirrored."""
        sections, change = Sections.of(a, b, len(records.u), stable)
        plant = cls(replace(sections, weights=np.vstack([(c @ np.linalg.pinv(change, 1e-15)).T, d.T, offset])))
        starts = [plant.start_for(u, y) for u, y in zip(records.u, records.y, strict=True)]
        return cls(replace(plant.sections, starts=np.array(starts)))

    def truncated(self, order: int, records: Scaled) -> "Linear":
        """Of a stable model: the states that carry the most from the inputs to the outputs."""
        a, b, c, d, _ = self.matrices()
        pairs = (np.linalg.eigh(solve_discrete_lyapunov(own, it @ it.T)) for own, it in ((a, b), (a.T, c.T)))
        reached, seen = (vectors * np.sqrt(np.maximum(values, 0)) for values, vectors in pairs)
        left, sizes, right = np.linalg.svd(seen.T @ reached)
        roots = np.sqrt(sizes[:order]) + 1e-150
        down, up = (seen @ left[:, :order] / roots).T, reached @ right[:order].T / roots
        return Linear.of(down @ a @ up, down @ b, c @ up, d, np.zeros(len(c)), records, stable=True).centred(records)

    def centred(self, records: Scaled) -> "Linear":
        """With the offset that leaves no mean error."""
        weights = self.sections.weights.copy()
        weights[-1] += np.nanmean(np.vstack(records.y) - np.vstack(records.simulated_by(self)), axis=0)
        return Linear(replace(self.sections, weights=weights))

    @property
    def starts(self) -> list[Array]:
        return list(self.sections.starts)

    @property
    def poles(self) -> np.ndarray:
        return np.concatenate([np.roots(it) for it in self.sections.denominators]).astype(complex)

    @property
    def growth(self) -> float:
        return float(np.abs(self.poles).max())

    def matrices(self) -> tuple[Array, Array, Array, Array, Array]:
        """`A`, `B`, `C`, `D` and the offset."""
        sections, order = self.sections, len(self.sections.b)
        c, d = sections.weights[:order].T, sections.weights[order:-1].T
        return sections.a, sections.b, c, d if d.size else np.zeros((len(c), sections.b.shape[1])), sections.weights[-1]

    def simulate(self, u: Array, start: Array) -> Array:
        return self.sections.outputs(u, start)

    def states(self, u: Array, start: Array) -> Array:
        return self.sections.states(u, start)

    def start_for(self, u: Array, y: Array, near: Visited | None = None) -> Array:
        a, _, c, _, _ = self.matrices()
        # A response is followed until it has grown a millionfold, or died away.
        rate = np.log(max(self.growth, 1e-9))
        rows = min(len(u), _INITIAL_ROWS, int((14 if rate > 0 else 5) / (abs(rate) + 1e-9)) + 2 * len(a))
        effects, power = c, a
        while len(effects) < rows * len(c):
            effects, power = np.vstack([effects, effects @ power]), power @ power
        left = (y[:rows] - self.simulate(u[:rows], np.zeros(len(a)))).ravel()
        if near is not None:
            return near.likeliest(effects[: len(left)].reshape(rows, len(c), -1), left.reshape(rows, -1))
        return np.linalg.lstsq(effects[: len(left)][np.isfinite(left)], left[np.isfinite(left)], 1e-9)[0]

    def tables(self, inputs: Sequence[str], start: Array, stem: str) -> tuple[dict[str, Any], list[str]]:
        """In each section the strongest input drives the first state alone, which leaves no coefficient to spare."""
        a, b, c, d, offset = self.matrices()
        blocks, strongest = [], []
        for k in range(0, len(a), 2):
            own, part = a[k : k + 2, k : k + 2], b[k : k + 2]
            choices = [np.column_stack([it, own @ it + np.trace(-own) * it][: len(own)]) for it in part.T]
            strongest.append(int(np.argmax(np.abs(np.linalg.det(choices)))))
            blocks.append(choices[strongest[-1]] if np.linalg.cond(choices[strongest[-1]]) < 1e9 else None)
        basis = block_diag(*(np.eye(len(a[2 * k : 2 * k + 2])) if it is None else it for k, it in enumerate(blocks)))
        b, c, start = np.linalg.solve(basis, b), c @ basis, np.linalg.solve(basis, start)
        x, parameters = [f"{stem}x{k + 1}" for k in range(len(a))], dict[str, float]()

        def term(name: str, value: float, signal: str) -> str:
            parameters[stem + name] = float(value)
            return f"{stem}{name}*{signal}"

        updates = {}
        for i, state in enumerate(x):
            k, unit = i // 2, strongest[i // 2] if blocks[i // 2] is not None else None
            terms = (
                [x[i - 1]]
                if i % 2
                else [term(f"a{j + 1}", a[i, j], x[j]) for j in range(2 * k, min(2 * k + 2, len(a)))]
            )
            terms += [term(f"b{i + 1}_{j + 1}", b[i, j], it) for j, it in enumerate(inputs) if j != unit]
            updates[state] = " + ".join(terms + ([] if unit is None or i % 2 else [inputs[unit]]))
        outputs = []
        for o in range(len(c)):
            terms = [term(f"c{o + 1}_{j + 1}", c[o, j], it) for j, it in enumerate(x)]
            terms += [term(f"d{o + 1}_{j + 1}", d[o, j], it) for j, it in enumerate(inputs) if d.any()]
            outputs.append(" + ".join([*terms, term(f"offset{o + 1}", offset[o], "1").removesuffix("*1")]))
        states = {name: {"guess": it} for name, it in zip(x, start.tolist(), strict=True)}
        return {"parameters": parameters, "states": states, "updates": updates}, outputs
