"""The blocks of a transfer entry as states. Blocks with the same denominator share theirs."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count

import sympy as sp

from symid.spec.building.transfer import Block, Polynomial
from symid.spec.language.expressions import checked

# The signal that enters a block.
Drive = Callable[[Block], sp.Expr]


class ObserverForm:
    """The states of an entry. A block that comes before another has a form of its own, numbered on from `numbers`."""

    # States that never change, and hold what an equilibrium left. Only a `CarriedForm` has any.
    memories: Sequence[sp.Symbol] = ()

    def __init__(self, name: str, blocks: list[Block], numbers: Iterator[int] | None = None) -> None:
        self._blocks, numbers = blocks, numbers or count(1)
        denominators = dict.fromkeys(block.denominator for block in blocks if len(block.denominator) > 1)
        self._groups: dict[Polynomial, list[sp.Symbol]] = {
            denominator: [sp.Symbol(f"{name}[{group}.{i}]") for i in range(1, len(denominator))]
            for denominator, group in zip(denominators, numbers, strict=False)
        }
        self._earlier = {block.before: ObserverForm(name, [block.before], numbers) for block in blocks if block.before}
        self.states = [symbol for symbols in self._groups.values() for symbol in symbols]
        self.states += [symbol for form in self._earlier.values() for symbol in form.states]
        # The blocks that pass some of their signal on without a lag.
        self.direct = [block for block in blocks if block.is_direct]

    def terms(self, drive: Drive) -> list[sp.Expr]:
        """Their sum is the entry's value."""
        direct = [block.numerator[-1] * self._input(block, drive) for block in self._blocks if block.numerator[-1] != 0]
        return [*(symbols[0] for symbols in self._groups.values()), *direct]

    def equations(self, drive: Drive) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
        for denominator, symbols in self._groups.items():
            sharing = (block for block in self._blocks if block.denominator == denominator)
            drives = [(block.numerator, self._input(block, drive)) for block in sharing]
            for i, symbol in enumerate(symbols):
                a = denominator[-2 - i]
                driven = [(numerator[-2 - i] - a * numerator[-1]) * signal for numerator, signal in drives]
                yield symbol, checked(sp.Add(-a * symbols[0], *symbols[i + 1 : i + 2], *driven))
        for form in self._earlier.values():
            yield from form.equations(drive)

    def remembered(self, drive: Drive) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
        """Yield each memory with what it takes from an equilibrium."""
        return iter(())

    def _input(self, block: Block, drive: Drive) -> sp.Expr:
        return sp.Add(*self._earlier[block.before].terms(drive)) if block.before else drive(block)
