"""The functions that the compiler puts in place of sympy's own, so that sympy leaves them as they are.

    d/dx x^n = n * x^(n - 1)        d/dn x^n = x^n * log(x)

At `x = 0` these are infinite or undefined although `x^n` is not; here they are taken as zero.
"""

import sympy as sp


class Power(sp.Function):
    """A power with a fractional or fitted exponent, whose derivatives are finite where the base is zero."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        base, exponent = self.args
        return exponent * SlopePower(base, exponent - 1) if argindex == 1 else self * SlopeLog(base)


class SlopePower(Power):
    """Zero in place of infinity.

    An empty tank's level does not depend on anything yet, so any finite slope is right.
    """


class SlopeLog(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return SlopePower(self.args[0], -1)


class Exp(sp.Function):
    """sympy would merge a product of its own exponentials into a new one, which has to be paid for."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self


class Shared(sp.Function):
    """Its argument, kept whole: sympy would multiply it out, and it would be computed once for each use."""


class Shift(sp.Function):
    """Its argument, taken as a constant. It stands where any value gives the same result."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class Parity(sp.Function):
    """`Parity(x, 0)` is a smooth wave that is positive where `floor(x)` is even; `Parity(x, k)` its k-th derivative."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Parity(self.args[0], self.args[1] + 1)


class RealPart(sp.Function):
    """Of an exponent that may be complex. It stands only inside a `Shift`, so it needs no derivative."""
