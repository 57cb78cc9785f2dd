"""Expressions of parameters that a model's equations suggest as identifiable combinations."""

import sympy as sp

from symid.identifiability.systems.preparation import equations_of
from symid.identifiability.systems.system import substitute
from symid.identifiability.systems.tape import parts_of, written_out_size
from symid.identifiability.systems.work import Work
from symid.spec.algebra.linearity import linear_form, split_terms, varying_symbols
from symid.spec.model import Model

_MOST_STATES = 8


def equation_coefficients(model: Model, work: Work) -> list[sp.Expr]:
    """The factor of each varying term, at every level of the equations, and their ratios within a sum."""
    varying = varying_symbols(model)
    equations = equations_of(model)
    parts = list(parts_of(equations))
    work.spend(200 * len(parts) + 10 * written_out_size(parts))
    inner = [argument for part in parts if part.is_Function or part.is_Pow for argument in part.args]
    static = {*(unknown.symbol for unknown in model.unknowns), *map(sp.Symbol, model.knowns)}
    # A transfer entry as written has the time constants that its realisation turns into rates.
    terms = [term for part in parts_of(model.transfers.values()) if part.is_Add for term in part.args]
    found = [term.as_independent(*(term.free_symbols - static), as_Add=False)[0] for term in terms]
    found += [delay.length for delay in model.delays] + [x.initial for x in model.states if x.initial is not None]
    for expression in dict.fromkeys([*equations, *inner]):
        factors = list(split_terms(expression, varying).values())
        found += factors + [factor / factors[0] for factor in factors[1:8]]
    # At 1 a logarithm leaves only what it hides, as in a*log(b*u) + c.
    found += [substitute(x, dict.fromkeys(varying, sp.S.One)) for x in equations if x.has(sp.log)]
    return found + [part for part in parts if part.args and not part.free_symbols & varying]


def transfer_coefficients(model: Model, work: Work) -> list[sp.Expr]:
    """For a small linear model, the coefficients of its transfer functions and of its free response."""
    count = len(model.states)
    equations = equations_of(model)
    if not 0 < count <= _MOST_STATES or (form := linear_form(model, equations)) is None:
        return []
    # Polynomials in one symbol for each entry stay small, whatever the entries are.
    starts = sp.Matrix([0 if x.initial is None else x.initial for x in model.states])
    blocks = [form.a[:count, :], form.a[count:, :], form.b[:count, :].row_join(starts)]
    terms = dict.fromkeys(t.as_coeff_Mul()[1] for m in blocks for x in m for t in sp.Add.make_args(x) if t != 0)
    ring, *generators = sp.ring([f"e{i}" for i in range(len(terms))], sp.QQ)
    named = dict(zip(terms, generators, strict=True)) | {sp.S.One: ring.one}

    def polynomial(entry: sp.Expr) -> object:
        return sum((named[t] * c for c, t in (x.as_coeff_Mul() for x in sp.Add.make_args(entry)) if c), ring.zero)

    domain = ring.to_domain()
    a, c, b = (
        sp.polys.matrices.DomainMatrix([[polynomial(x) for x in row] for row in m.tolist()], m.shape, domain)
        for m in blocks
    )
    # Faddeev and LeVerrier: the characteristic polynomial and the adjugate together.
    found, adjugate = [], a.eye(count, domain).to_dense()
    for k in range(1, count + 1):
        work.spend(30 * count * sum(map(len, adjugate.to_list_flat())) * max(map(len, a.to_list_flat())))
        found += (c * adjugate * b).to_list_flat()
        adjugate = a * adjugate
        found.append(-sum(adjugate.diagonal(), ring.zero) / k)
        adjugate += a.eye(count, domain).to_dense() * found[-1]
    short = [x for x in found if len(x) <= 40]
    work.spend(500 * sum(map(len, short)))
    return [sp.factor_terms(x.as_expr(*terms)) for x in short]
