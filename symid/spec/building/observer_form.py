"""The blocks of a transfer entry as states. Blocks with the same denominator share theirs."""

from collections.abc import Callable, Iterator

import sympy as sp

from symid.spec.building.transfer import Block, Polynomial
from symid.spec.language.expressions import checked

# The signal that enters a block.
Drive = Callable[[Block], sp.Expr]


class ObserverForm:
    def __init__(self, name: str, blocks: list[Block]) -> None:
        self._blocks = blocks
        denominators = dict.fromkeys(block.denominator for block in blocks if len(block.denominator) > 1)
        self._groups: dict[Polynomial, list[sp.Symbol]] = {
            denominator: [sp.Symbol(f"{name}[{group}.{i}]") for i in range(1, len(denominator))]
            for group, denominator in enumerate(denominators, start=1)
        }
        self.states = [symbol for symbols in self._groups.values() for symbol in symbols]
        # The blocks that pass some of their signal on without a lag.
        self.direct = [block for block in blocks if block.numerator[-1] != 0]

    def terms(self, drive: Drive) -> list[sp.Expr]:
        """Their sum is the entry's value."""
        direct = [block.numerator[-1] * drive(block) for block in self.direct]
        return [*(symbols[0] for symbols in self._groups.values()), *direct]

    def equations(self, drive: Drive) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
        for denominator, symbols in self._groups.items():
            drives = [(block.numerator, drive(block)) for block in self._blocks if block.denominator == denominator]
            for i, symbol in enumerate(symbols):
                a = denominator[-2 - i]
                driven = [(numerator[-2 - i] - a * numerator[-1]) * signal for numerator, signal in drives]
                yield symbol, checked(sp.Add(-a * symbols[0], *symbols[i + 1 : i + 2], *driven))
