"""What the global test proves, in names and text, so that it can pass between processes."""

from collections.abc import Mapping
from dataclasses import dataclass

from symid.errors import listed


@dataclass(frozen=True)
class OtherSolution:
    """The unknowns that differ in another solution, each with its formula in the true values, or None."""

    values: Mapping[str, str | None]

    def sentence(self) -> str:
        swaps = [(a, b) for a, b in self.values.items() if b is not None and a < b and self.values.get(b) == a]
        rest = {a: b for a, b in self.values.items() if not any(a in pair for pair in swaps)}
        changes = [f"{name} becomes {formula}" for name, formula in rest.items() if formula is not None]
        if vague := [name for name, formula in rest.items() if formula is None]:
            changes.append(f"{listed(vague)} {'take other values' if len(vague) > 1 else 'takes another value'}")
        if not swaps:
            return listed(changes)
        one, other = (f"({', '.join(side)})" if side[1:] else side[0] for side in zip(*swaps, strict=True))
        return f"{one} and {other} can be exchanged" + (f", if {listed(changes)}" if changes else "")


@dataclass(frozen=True)
class Finding:
    unique: tuple[str, ...] = ()
    several: tuple[str, ...] = ()
    solution: OtherSolution | None = None
