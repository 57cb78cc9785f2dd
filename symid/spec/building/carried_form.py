"""The blocks of a transfer entry, in a model whose records may begin at the equilibrium of another condition.

A block's states mean nothing under other coefficients, and what is on its way through a delay is in no state at all.
So the block starts at rest in every record, and remembers the signal `s0` and the output `y0` at which the equilibrium
left it. With `N/D` the block under the new condition,

    y = y0 + exp(-L s) (N/D (signal - s0) + (N(0) s0 - D(0) y0)/D)

The last term leads from the old level to the new one, and is zero if they are the same.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import sympy as sp

from symid.spec.building.observer_form import Drive, ObserverForm
from symid.spec.building.transfer import Block


class CarriedForm(ObserverForm):
    """An `ObserverForm` for each group of blocks, with memories that are zero unless an equilibrium fills them."""

    def __init__(self, name: str, blocks: list[Block]) -> None:
        groups: dict[object, list[Block]] = {}
        for block in blocks:
            # Integrators behind different delays may come to rest only as a sum, as in a moving average.
            is_integrating = block.denominator[0] == 0
            groups.setdefault((block.denominator, None if is_integrating else block.delay), []).append(block)
        numbers = count(1)
        self._parts = [_Group(name, k, own, numbers) for k, own in enumerate(groups.values(), start=1)]
        self.states = [state for group in self._parts for state in group.form.states]
        self.memories = [memory for group in self._parts for memory in (*group.signals, *group.level)]
        self.direct = [block for group in self._parts for block in group.form.direct]

    def terms(self, drive: Drive) -> list[sp.Expr]:
        return [term for group in self._parts for term in (*group.level, *group.form.terms(drive))]

    def equations(self, drive: Drive) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
        for group in self._parts:
            yield from group.form.equations(drive)

    def remembered(self, drive: Drive) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
        def undelayed(block: Block) -> sp.Expr:
            # At an equilibrium a delay makes no difference.
            return drive(replace(block, delay=sp.S.Zero))

        for group in self._parts:
            yield from ((memory, undelayed(block)) for memory, block in group.signals.items())
            yield from ((level, sp.Add(level, *group.form.terms(undelayed))) for level in group.level)


class _Group:
    """Blocks that share their states. A plain gain has no past, and so neither `signals` nor a `level`."""

    def __init__(self, name: str, number: int, blocks: list[Block], numbers: Iterator[int]) -> None:
        denominator, delays = blocks[0].denominator, {block.delay for block in blocks}
        self.signals: dict[sp.Symbol, Block] = {}
        self.level: list[sp.Symbol] = []
        if len(denominator) > 1 or delays != {0}:
            self.signals = {sp.Symbol(f"{name}[signal {number}.{k}]"): it for k, it in enumerate(blocks, start=1)}
            self.level = [sp.Symbol(f"{name}[level {number}]")]
            push = sp.Add(*(block.numerator[0] * memory for memory, block in self.signals.items()))
            unit_numerator = (sp.S.One, *[sp.S.Zero] * (len(denominator) - 1))
            delay = delays.pop() if len(delays) == 1 else sp.S.Zero
            blocks = [
                *(replace(block, signal=block.signal - memory) for memory, block in self.signals.items()),
                Block(unit_numerator, denominator, delay, push - denominator[0] * self.level[0]),
            ]
        self.form = ObserverForm(name, blocks, numbers)
